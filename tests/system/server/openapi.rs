//! A live server answers as `docs/openapi.json` says, by another project's schema validator.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{Scratch, wait_for};

#[test]
fn every_described_operation_answers_as_described() {
    needs!("curl", "/usr/bin/jsonschema");
    let description: Value =
        serde_json::from_str(include_str!("../../../docs/openapi.json")).unwrap();
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 1 << 42);
    let _server = scratch.serve("vm=d.img --key-dir keys");
    let (mut tried, mut schemas, mut answers) = (BTreeSet::new(), Vec::new(), Vec::new());
    let mut call = |method: &str, path: &str, job: &Value, body: Value| {
        let route =
            path.replace("{name}", "vm").replace("{id}", job["job"].as_str().unwrap_or("none"));
        let (status, answer) =
            scratch.http(&method.to_uppercase(), &route, &body.to_string().replace("null", ""));
        let described = match &description["paths"][path][method]["responses"][status.to_string()] {
            _ if status >= 400 => &description["components"]["responses"]["Error"],
            described => described,
        };
        let (media_type, content) =
            described["content"].as_object().unwrap().iter().next().unwrap();
        let instances = match media_type.as_str() {
            "application/x-ndjson" => answer
                .as_str()
                .unwrap()
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect(),
            _ => vec![answer.clone()],
        };
        schemas.extend(instances.iter().map(|_| content["schema"].clone()));
        answers.extend(instances);
        tried.insert(format!(
            "{method} {path} {}",
            if status >= 400 { "default".into() } else { status.to_string() }
        ));
        answer
    };
    let none = &Value::Null;
    call("get", "/v1/disks", none, Value::Null);
    let serial = call("get", "/v1/disks/{name}", none, Value::Null)["disk"]["serial"].take();
    call("post", "/v1/disks/{name}/ata", none, json!({"command": 0xEC}));
    call("post", "/v1/disks/{name}/power-cycle", none, Value::Null);
    call("post", "/v1/disks/{name}/erase", none, json!({"dry_run": true}));
    assert_eq!(call("post", "/v1/disks/{name}/erase", none, Value::Null)["kind"], "refused");
    let job =
        &call("post", "/v1/disks/{name}/erase", none, json!({"confirm": serial, "mode": "full"}));
    wait_for("the read-back", || {
        call("get", "/v1/jobs/{id}", job, Value::Null)["step"] == "verify"
    });
    call("delete", "/v1/jobs/{id}", job, Value::Null);
    for part in ["events", "report", "signature", "certificate"] {
        call("get", &format!("/v1/jobs/{{id}}/{part}"), job, Value::Null);
    }
    for path in ["/metrics", "/v1/missing", "/v1/signers", "/v1/version"] {
        call("get", path, none, Value::Null);
    }
    call("post", "/v1/disks/{name}/release", none, Value::Null);
    call("delete", "/v1/disks/{name}", none, json!({"detach": true}));
    call("put", "/v1/disks/{name}", none, json!({"target": "e", "size": 512, "encrypt": true}));
    call("put", "/v1/disks/{name}", none, json!({"target": "e"}));
    call("post", "/v1/disks/{name}/export-key", none, json!({"passphrases": ["61"]}));
    call("post", "/v1/disks/{name}/verify", none, json!({"coverage": 0.001}));
    call("get", "/v1/jobs", none, Value::Null);

    for (path, methods) in description["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let successes = operation["responses"]
                .as_object()
                .into_iter()
                .flatten()
                .filter(|(status, _)| *status != "default");
            successes.for_each(|(status, _)| {
                assert!(
                    tried.contains(&format!("{method} {path} {status}")),
                    "{method} {path} {status}"
                )
            });
        }
    }
    let docs = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/");
    scratch.write(
        "schema.json",
        json!({"prefixItems": schemas, "components": description["components"]}).to_string(),
    );
    let validate = |answers: &[Value]| {
        scratch.write("answers.json", json!(answers).to_string());
        scratch.run(&format!(
            "/usr/bin/jsonschema --base-uri 'file://{docs}' --instance answers.json schema.json"
        ))
    };
    validate(&answers).exits(0);
    answers[1]["size"] = "large".into();
    validate(&answers).exits(1);
}

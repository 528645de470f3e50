//! Makes `docs/openapi.json` from the types that the routes read and write.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::disks::Missing;
use super::job_status::JobStatus;
use super::{AddRequest, AtaReply, AtaRequest, KeyReply, KeyRequest, RemoveRequest};
use crate::base::Error;
use crate::job::JobRequest;
use crate::job::{Event, Proposal};
use crate::report::Tool;
use crate::serve::Status;

fn content(media_type: &str, description: &str, schema: &Value) -> Value {
    json!({ "description": description, "content": { media_type: { "schema": schema } } })
}

fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut types = settings.into_generator();
    let [disk, job, options, plan, command, registers, event, error, addition, removal] = [
        types.subschema_for::<Status>(),
        types.subschema_for::<JobStatus>(),
        types.subschema_for::<JobRequest>(),
        types.subschema_for::<Proposal>(),
        types.subschema_for::<AtaRequest>(),
        types.subschema_for::<AtaReply>(),
        types.subschema_for::<Event>(),
        types.subschema_for::<Error>(),
        types.subschema_for::<AddRequest>(),
        types.subschema_for::<RemoveRequest>(),
    ]
    .map(Value::from);
    let [passphrases, key, missing, tool] = [
        types.subschema_for::<KeyRequest>(),
        types.subschema_for::<KeyReply>(),
        types.subschema_for::<Missing>(),
        types.subschema_for::<Tool>(),
    ]
    .map(Value::from);
    let answer = |description, schema: &Value| content("application/json", description, schema);
    let text = |description| content("text/plain", description, &json!({ "type": "string" }));
    let object = |field: &str, kind: &str| json!({ "type": "object", "required": [field], "properties": { field: { "type": kind } } });
    let started = answer("The job has started.", &object("job", "string"));
    let lines = "One a line. The last is the job, with `event` set to its state.";

    let operations = [
        (
            "get /v1/disks",
            "List the disks",
            None,
            json!({ "200": answer("The disks.", &json!({ "type": "array", "items": disk })) }),
        ),
        ("get /v1/disks/{name}", "Show a disk", None, json!({ "200": answer("The disk.", &disk) })),
        (
            "put /v1/disks/{name}",
            "Serve another disk, also after a restart; with `size`, make it first",
            Some(&addition),
            json!({ "200": answer("It was served already.", &disk), "201": answer("The disk.", &disk) }),
        ),
        (
            "delete /v1/disks/{name}",
            "Stop serving a disk",
            Some(&removal),
            json!({ "200": answer("It is flushed and closed.", &object("removed", "boolean")) }),
        ),
        (
            "post /v1/disks/{name}/erase",
            "Erase a disk and read it back",
            Some(&options),
            json!({ "200": answer("The plan, with `dry_run`.", &plan), "202": started }),
        ),
        (
            "post /v1/disks/{name}/verify",
            "Read a disk back",
            Some(&options),
            json!({ "202": started }),
        ),
        (
            "post /v1/disks/{name}/release",
            "Lift a quarantine",
            None,
            json!({ "200": answer("Whether there was one.", &object("released", "boolean")) }),
        ),
        (
            "post /v1/disks/{name}/power-cycle",
            "Switch an emulated drive off and on",
            None,
            json!({ "200": answer("The disk.", &disk) }),
        ),
        (
            "post /v1/disks/{name}/ata",
            "Send an ATA command",
            Some(&command),
            json!({ "200": answer("The drive's answer.", &registers) }),
        ),
        (
            "post /v1/disks/{name}/export-key",
            "Export an encrypted disk's key",
            Some(&passphrases),
            json!({ "200": answer("The key, in a LUKS header.", &key) }),
        ),
        (
            "get /v1/missing",
            "List the names that did not return at this start",
            None,
            json!({ "200": answer("The names.", &json!({ "type": "array", "items": missing })) }),
        ),
        (
            "get /v1/jobs/{id}/certificate",
            "Fetch the report as a certificate",
            None,
            json!({ "200": content("application/pdf", "It has the report attached.", &json!({})) }),
        ),
        (
            "get /v1/signers",
            "Fetch the server's public key",
            None,
            json!({ "200": text("An allowed_signers file.") }),
        ),
        (
            "get /v1/version",
            "Show the version",
            None,
            json!({ "200": answer("The program.", &tool) }),
        ),
        (
            "get /v1/jobs",
            "List the jobs, oldest first",
            None,
            json!({ "200": answer("The jobs.", &json!({ "type": "array", "items": job })) }),
        ),
        ("get /v1/jobs/{id}", "Show a job", None, json!({ "200": answer("The job.", &job) })),
        (
            "delete /v1/jobs/{id}",
            "Cancel a job",
            None,
            json!({ "202": answer("It stops at the next safe point.", &job) }),
        ),
        (
            "get /v1/jobs/{id}/events",
            "Follow a job to its end",
            None,
            json!({ "200": content("application/x-ndjson", lines, &json!({ "anyOf": [event, job] })) }),
        ),
        (
            "get /v1/jobs/{id}/report",
            "Fetch the report, byte for byte as signed",
            None,
            json!({ "200": answer("The report.", &json!({ "$ref": "report.schema.json" })) }),
        ),
        (
            "get /v1/jobs/{id}/signature",
            "Fetch the report's signature",
            None,
            json!({ "200": text("An SSH signature.") }),
        ),
        ("get /metrics", "Fetch metrics", None, json!({ "200": text("Prometheus text.") })),
    ];
    let mut paths = json!({});
    for (route, summary, body, mut responses) in operations {
        let (method, path) = route.split_once(' ').unwrap();
        responses["default"] = json!({ "$ref": "#/components/responses/Error" });
        paths[path][method] = json!({ "summary": summary, "responses": responses });
        if let Some(body) = body {
            paths[path][method]["requestBody"] =
                answer("A field that is not listed is an error.", body);
        }
        if let Some((name, _)) = path.split_once('{').and_then(|(_, rest)| rest.split_once('}')) {
            paths[path]["parameters"] = json!([{ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }]);
        }
    }
    let failure = answer(
        "400, 408 or 413: a bad request. 404: no such disk or job. 409: refused, with nothing changed. 503: busy, so ask again.",
        &error,
    );
    json!({
        "openapi": "3.1.0",
        "info": { "title": "nullproof control channel", "version": "1", "description": "HTTP on the Unix socket of `nullproof serve --control`." },
        "paths": paths,
        "components": { "schemas": types.definitions(), "responses": { "Error": failure } },
    })
}

#[test]
fn the_published_description_is_that_of_the_types() {
    let (path, text) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/docs/openapi.json"), format!("{:#}\n", document()));
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == text,
        "run `UPDATE_SCHEMA=1 cargo test --lib published`"
    );
}

#[test]
fn every_route_is_described() {
    let mut routed: Vec<_> = include_str!("routes.rs")
        .split(".route(\"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next())
        .collect();
    routed.sort_unstable();
    routed.dedup();
    assert_eq!(routed, document()["paths"].as_object().unwrap().keys().collect::<Vec<_>>());
}

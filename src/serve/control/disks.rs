//! The routes under `/v1/disks`.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::BytesRejection;
use axum::extract::{Path, State};
use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::admission::Admission;
use super::reply::{Failure, Reply, blocking};
use super::request::{self, AddRequest, AtaReply, AtaRequest, RemoveRequest};
use crate::base::Error;
use crate::job::JobHandle;
use crate::serve::{DiskSpec, Export, Exports, Status};
use crate::wire::ata::{Registers, Transfer};

type Server = State<Arc<Exports>>;
type Body = Result<Bytes, BytesRejection>;

pub async fn list(State(exports): Server) -> Json<Vec<Status>> {
    Json(exports.all().iter().map(|export| export.status()).collect())
}

pub async fn show(State(exports): Server, Path(name): Path<String>) -> Reply<Json<Status>> {
    Ok(Json(find(&exports, &name)?.status()))
}

pub async fn add(State(exports): Server, Path(name): Path<String>, body: Body) -> Reply {
    let AddRequest { target, format, read_only } = request::parse(&bytes(body)?)?;
    let disk = DiskSpec { name, target: target.into(), format, read_only };
    let (export, is_new) = blocking(move || exports.add(disk)).await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(export.status())).into_response())
}

pub async fn remove(
    State(exports): Server,
    Path(name): Path<String>,
    uri: Uri,
    body: Body,
) -> Reply<Json<Value>> {
    let RemoveRequest { detach } = RemoveRequest::parse(&bytes(body)?, uri.query())?;
    let remove = move || {
        Ok(exports.remove(&name, detach)?.then_some(()).ok_or_else(|| unknown(&exports, &name)))
    };
    blocking(remove).await?.map(|()| Json(json!({ "removed": true })))
}

pub async fn erase(State(exports): Server, Path(name): Path<String>, body: Body) -> Reply {
    let (export, request) = (find(&exports, &name)?, request::parse_job(&bytes(body)?)?);
    let (mut options, reports) =
        (request.erase_options()?, request.reports(&export.policy().reports)?);
    for other in &request.with {
        options.request.named.extend(find(&exports, other)?.origin().medium);
    }
    if request.dry_run {
        Admission::check_plan()?;
        return Ok(Json(
            blocking(move || export.propose(&options, request.detach, &reports)).await?,
        )
        .into_response());
    }
    let remedy =
        format!("send {{\"confirm\": SERIAL}}, with the serial that GET /v1/disks/{name} shows");
    let serial =
        request.confirm.ok_or_else(|| Error::refused("the erase is not confirmed", remedy))?;
    let _admission = Admission::of_job(&exports)?;
    accepted(
        blocking(move || {
            export.start_erase(options, serial, request.detach, reports, request.rate)
        })
        .await?,
    )
}

pub async fn verify(State(exports): Server, Path(name): Path<String>, body: Body) -> Reply {
    let (export, request) = (find(&exports, &name)?, request::parse_job(&bytes(body)?)?);
    let (options, reports) =
        (request.verify_options()?, request.reports(&export.policy().reports)?);
    let _admission = Admission::of_job(&exports)?;
    accepted(blocking(move || export.start_verify(options, reports, request.rate)).await?)
}

pub async fn release(State(exports): Server, Path(name): Path<String>) -> Reply<Json<Value>> {
    let export = find(&exports, &name)?;
    Ok(Json(json!({ "released": blocking(move || export.release()).await? })))
}

pub async fn power_cycle(State(exports): Server, Path(name): Path<String>) -> Reply<Json<Status>> {
    let export = find(&exports, &name)?;
    blocking(move || export.power_cycle().map(|()| Json(export.status()))).await
}

pub async fn ata(
    State(exports): Server,
    Path(name): Path<String>,
    body: Body,
) -> Reply<Json<AtaReply>> {
    let export = find(&exports, &name)?;
    let (command, transfer, mut data) =
        request::parse::<AtaRequest>(&bytes(body)?)?.decode(export.disk().sector_size)?;
    blocking(move || {
        let answer = export.ata(command, &mut data)?;
        let Registers { status, error, count, lba } = answer.registers;
        let returned = matches!(transfer, Transfer::FromDrive(_)) && answer.registers.succeeded();
        let data = if returned { hex::encode(data) } else { String::new() };
        Ok(Json(AtaReply {
            status,
            error,
            count,
            lba,
            data,
            job: answer.job.map(|job| job.id.clone()),
        }))
    })
    .await
}

fn find(exports: &Exports, name: &str) -> Reply<Arc<Export>> {
    exports.find(name).ok_or_else(|| unknown(exports, name))
}

fn unknown(exports: &Exports, name: &str) -> Failure {
    match exports.missing().into_iter().find(|(missing, _)| missing == name) {
        Some((_, why)) => Failure::not_found(
            format!("{name} did not return when the server started: {}", why.cause()),
            "add it again, or remove it",
        ),
        None => Failure::not_found(
            format!("the server has no disk named {name:?}"),
            exports.choices("it serves"),
        ),
    }
}

fn bytes(body: Body) -> Reply<Bytes> {
    let remedy = format!("send at most {} bytes", request::MAX_BODY);
    body.map_err(|rejection| {
        Failure(rejection.status(), Error::usage(rejection.body_text(), remedy))
    })
}

fn accepted(job: Arc<JobHandle>) -> Reply {
    Ok((StatusCode::ACCEPTED, Json(json!({ "job": job.id }))).into_response())
}

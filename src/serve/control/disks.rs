//! The routes under `/v1/disks`.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, Path, Request, State};
use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::admission::Admission;
use super::http::STALL_TIME;
use super::reply::{Failure, Reply, blocking};
use super::request::{self, AddRequest, AtaReply, AtaRequest, KeyReply, KeyRequest, RemoveRequest};
use crate::base::{Error, Obstacle};
use crate::job::{JobHandle, Refusal};
use crate::serve::export::{Cutting, choices};
use crate::serve::{DiskSpec, Export, Exports, Status};
use crate::wire::ata::{Registers, Transfer};

type Server = State<Arc<Exports>>;

/// A whole body that came in time.
pub struct Body(Bytes);

impl<S: Send + Sync> FromRequest<S> for Body {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Reply<Self> {
        let Ok(body) = tokio::time::timeout(STALL_TIME, Bytes::from_request(request, state)).await
        else {
            let error = Error::usage("the request's body did not come", "send it at once");
            return Err(Failure(StatusCode::REQUEST_TIMEOUT, error));
        };
        let remedy = format!("send at most {} bytes", request::MAX_BODY);
        body.map(Self).map_err(|it| Failure(it.status(), Error::usage(it.body_text(), remedy)))
    }
}

/// A name that was served before, and why it is not now.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Missing {
    name: String,
    #[serde(flatten)]
    why: Error,
}

pub async fn missing(State(exports): Server) -> Json<Vec<Missing>> {
    let entry = |(name, why): (_, Error)| Missing { name, why: why.or_because(Obstacle::Other) };
    Json(exports.missing().into_iter().map(entry).collect())
}

pub async fn list(State(exports): Server) -> Json<Vec<Status>> {
    Json(exports.all().iter().map(|export| export.status()).collect())
}

pub async fn show(State(exports): Server, Path(name): Path<String>) -> Reply<Json<Status>> {
    Ok(Json(find(&exports, &name)?.status()))
}

pub async fn add(State(exports): Server, Path(name): Path<String>, body: Body) -> Reply {
    let AddRequest { target, format, read_only, size, encrypt, socket, require_erased } =
        request::parse(&body.0)?;
    if encrypt && size.is_none() || require_erased && size.is_some() {
        let cause = "encrypt is for a new disk, and require_erased for one that exists";
        return Err(Error::usage(cause, "give a size to make a new one, and none otherwise").into());
    }
    let _admission = require_erased.then(|| Admission::of_job(&exports)).transpose()?;
    let disk = DiskSpec { name, target: target.into(), format, read_only, socket };
    let (export, is_new) = blocking(move || match size {
        Some(size) => exports.create(disk, size, encrypt).map(|export| (export, true)),
        None => exports.add(disk, require_erased),
    })
    .await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(export.status())).into_response())
}

pub async fn remove(
    State(exports): Server,
    Path(name): Path<String>,
    uri: Uri,
    body: Body,
) -> Reply<Json<Value>> {
    let RemoveRequest { detach } = RemoveRequest::parse(&body.0, uri.query())?;
    let remove = move || {
        Ok(exports.remove(&name, detach)?.then_some(()).ok_or_else(|| unknown(&exports, &name)))
    };
    blocking(remove).await?.map(|()| Json(json!({ "removed": true })))
}

pub async fn erase(State(exports): Server, Path(name): Path<String>, body: Body) -> Reply {
    let (export, request) = (find(&exports, &name)?, request::parse_job(&body.0)?);
    let (mut options, reports) =
        (request.erase_options()?, request.reports(&export.policy().reports)?);
    for other in &request.with {
        options.request.named.extend(find(&exports, other)?.origin().medium);
    }
    if request.dry_run {
        Admission::check_plan()?;
        let plan = move || {
            export.propose(&options, request.detach, &reports).inspect_err(|error| {
                if request.record_refusal && Refusal::is_told_by(error) {
                    let disk = (&export.disk()).into();
                    reports.record_refusal(&Refusal { id: None, is_erase: true, disk, error });
                }
            })
        };
        return Ok(Json(blocking(plan).await?).into_response());
    }
    let remedy =
        format!("send {{\"confirm\": SERIAL}}, with the serial that GET /v1/disks/{name} shows");
    let unconfirmed = Error::refused("the erase is not confirmed", remedy);
    let serial = request.confirm.ok_or(unconfirmed.because(Obstacle::NotConfirmed))?;
    let cutting = Cutting { detach: request.detach, remove: request.remove };
    let _admission = Admission::of_job(&exports)?;
    accepted(
        blocking(move || export.start_erase(options, serial, cutting, reports, request.rate))
            .await?,
    )
}

pub async fn verify(State(exports): Server, Path(name): Path<String>, body: Body) -> Reply {
    let (export, request) = (find(&exports, &name)?, request::parse_job(&body.0)?);
    let (options, reports) =
        (request.verify_options()?, request.reports(&export.policy().reports)?);
    let _admission = Admission::of_job(&exports)?;
    accepted(blocking(move || export.start_verify(options, reports, request.rate)).await?)
}

pub async fn release(State(exports): Server, Path(name): Path<String>) -> Reply<Json<Value>> {
    let export = find(&exports, &name)?;
    Ok(Json(json!({ "released": blocking(move || export.release()).await? })))
}

pub async fn export_key(
    State(exports): Server,
    Path(name): Path<String>,
    body: Body,
) -> Reply<Json<KeyReply>> {
    let (export, KeyRequest { passphrases }) = (find(&exports, &name)?, request::parse(&body.0)?);
    let decode = |it: String| hex::decode(&*Zeroizing::new(it)).map(Zeroizing::new);
    let passphrases = passphrases.into_iter().map(decode).collect::<Result<Vec<_>, _>>();
    let passphrases = passphrases.map_err(|_| {
        Error::usage("a passphrase is not hexadecimal", "send its bytes as hexadecimal")
    })?;
    let key = blocking(move || export.export_key(&passphrases)).await?;
    Ok(Json(KeyReply { header: hex::encode(key.header), why_unfilled: key.why_unfilled }))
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
        request::parse::<AtaRequest>(&body.0)?.decode(export.disk().sector_size)?;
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
    match exports.missing().get(name) {
        Some(why) => Failure::not_found(
            format!("{name} did not return when the server started: {}", why.cause()),
            "add it again, or remove it",
        ),
        None => Failure::not_found(
            format!("the server has no disk named {name:?}"),
            choices(&exports.all(), "it serves"),
        ),
    }
}

fn accepted(job: Arc<JobHandle>) -> Reply {
    Ok((StatusCode::ACCEPTED, Json(json!({ "job": job.id }))).into_response())
}

//! Signs and sends requests, and resends them within bounds.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use protocol::{Fault, FaultKind};
use reqwest::header::HeaderMap;
use reqwest::{Method, Response, Url};
use tokio::time::{Instant, sleep, timeout};

use super::credentials::{Credentials, Keys};
use super::failure::Failure;
use super::member;
use super::request::{Answer, Pace, Request, header};
use super::settings::{S3Settings, is_region};
use super::sign::{self, Signable};
use super::xml::Element;
use crate::http::{self, Broken, Incoming, Outgoing};
use crate::{Body, public_net};

const ATTEMPTS_MAX: u32 = 5;
/// A new region, a corrected clock and fresh keys may each be needed once.
const ADJUSTMENTS_MAX: u32 = 3;
const CONNECT_PATIENCE: Duration = Duration::from_secs(4);
/// What may still be on its way after the socket has taken the last byte, and the slowest pace at which it may go.
const UNSENT_BYTES_MAX: u64 = 1 << 20;
const UPLOAD_BYTES_PER_SECOND_MIN: u64 = 8 * 1024;
const DOCUMENT_BYTES_MAX: usize = 16 << 20;
const ERROR_BYTES_MAX: usize = 64 * 1024;
/// A longer wait is left to the engine, which shows it in the status.
const WAIT_IN_PLACE_MAX: Duration = Duration::from_secs(3);
const WAIT_MAX: Duration = Duration::from_secs(3600);

pub struct Client {
    http: reqwest::Client,
    pub bucket: String,
    pub settings: S3Settings,
    pub credentials: Credentials,
    /// The only authorities to trust, as PEM.
    pub authorities: Option<Vec<u8>>,
    learnt: Mutex<Learnt>,
}

/// What the store has told us.
#[derive(Clone)]
struct Learnt {
    region: String,
    clock_offset: SignedDuration,
    quiet_until: Option<Instant>,
}

pub struct Reply {
    pub headers: HeaderMap,
    /// Empty unless a document was asked for.
    pub document: Element,
    pub stream: Option<Response>,
}

/// Why one attempt did not succeed.
enum Setback {
    /// The request never left.
    NotSent(Failure),
    Failed(Failure),
    /// The store refused it for a reason that has been put right.
    Adjusted(Failure),
}

impl Client {
    pub fn new(bucket: String, settings: S3Settings, authorities: Option<Vec<u8>>) -> Result<Client, String> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("cloudweave/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_PATIENCE)
            // AWS closes idle connections after about twenty seconds, and a write on one of them would be in doubt.
            .pool_idle_timeout(Duration::from_secs(15))
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never());
        builder = match settings.member {
            Some(member) => public_net::guard(builder, settings.endpoint.as_ref(), member.may_be_private)?,
            None => http::with_fastest_address(builder, settings.endpoint.as_ref(), !settings.is_loopback()),
        };
        if settings.is_plain_http() {
            builder = builder.tls_certs_only([]);
        } else if let Some(pem) = &authorities {
            builder = builder.tls_certs_only(http::certificates(pem).ok_or("its authority is not a PEM certificate")?);
        }
        let learnt = Learnt { region: settings.region.clone(), clock_offset: SignedDuration::ZERO, quiet_until: None };
        Ok(Client {
            http: builder.build().map_err(|error| format!("cannot set up HTTP: {}", protocol::root_cause(&error)))?,
            bucket,
            credentials: Credentials::new(settings.keys.clone()),
            settings,
            authorities,
            learnt: Mutex::new(learnt),
        })
    }

    pub async fn send(&self, request: &Request) -> Result<Reply, Failure> {
        let (mut attempts, mut adjustments, mut in_doubt) = (0, 0, false);
        let started = Instant::now();
        loop {
            let (mut failure, retry_within) = match self.attempt(request).await {
                Ok(reply) => return Ok(reply),
                Err(Setback::Adjusted(_)) if adjustments < ADJUSTMENTS_MAX => {
                    adjustments += 1;
                    continue;
                }
                Err(Setback::NotSent(failure) | Setback::Adjusted(failure)) => (failure, CONNECT_PATIENCE / 4),
                Err(Setback::Failed(failure)) => {
                    in_doubt |= failure.is_transient && failure.status != 409 && request.changes_a_key();
                    let retry_within = self.patience(request);
                    (failure, if request.pace == Pace::Greeting { retry_within } else { retry_within * 3 / 2 })
                }
            };
            attempts += 1;
            if !failure.is_transient || attempts == ATTEMPTS_MAX || started.elapsed() >= retry_within {
                if self.settings.member.is_some() {
                    failure.fault.message = member::reworded(&failure.fault.message);
                }
                return Err(Failure { in_doubt, ..failure });
            }
            tracing::debug!(method = %request.method, key = ?request.key, "trying again: {}", failure.fault);
            self.back_off(attempts).await;
        }
    }

    pub async fn back_off(&self, attempts: u32) {
        let pause = self.settings.patience / 200 * (1 << attempts.min(6));
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }

    pub fn region(&self) -> String {
        self.learnt.lock().region.clone()
    }

    /// The next bytes of a download, or `None` at its end.
    pub async fn next_piece(&self, incoming: &mut Incoming) -> Result<Option<Bytes>, Failure> {
        incoming.next(self.settings.patience).await.map_err(|cause| self.failure(cause))
    }

    fn failure(&self, cause: Broken) -> Failure {
        match cause {
            Broken::Connection(error) => broken(&error),
            Broken::Silent => self.silent(),
            Broken::Source(fault) => fault.into(),
        }
    }

    fn patience(&self, request: &Request) -> Duration {
        let size = request.payload.as_ref().map_or(0, |payload| payload.size.min(UNSENT_BYTES_MAX));
        match request.pace {
            Pace::Greeting => self.settings.patience / 4,
            Pace::Usual => self.settings.patience + Duration::from_secs(size / UPLOAD_BYTES_PER_SECOND_MIN),
            Pace::Slow => self.settings.patience * 30,
        }
    }

    fn address(&self) -> String {
        self.settings.bucket_url(&self.bucket, &self.learnt.lock().region)
    }

    fn silent(&self) -> Failure {
        Failure::transient(FaultKind::Unreachable, format!("{} does not answer", self.address()))
    }

    async fn attempt(&self, request: &Request) -> Result<Reply, Setback> {
        let not_sent = |kind, message: String| Setback::NotSent(Fault::new(kind, message).into());
        let quiet_until = self.learnt.lock().quiet_until;
        match quiet_until.and_then(|until| until.checked_duration_since(Instant::now())) {
            Some(wait) if wait > WAIT_IN_PLACE_MAX => {
                return Err(not_sent(FaultKind::Throttled(wait), "the store asks for a pause".into()));
            }
            Some(wait) => sleep(wait).await,
            None => {}
        }
        let keys = self.credentials.keys().await.map_err(|message| not_sent(FaultKind::Misconfigured, message))?;
        let learnt = self.learnt.lock().clone();
        let mut signed = self.sign(request, &keys, &learnt).ok_or_else(|| {
            not_sent(FaultKind::Misconfigured, "the keys or the endpoint hold characters that HTTP forbids".into())
        })?;
        let patience = self.patience(request);
        let flow = &self.settings.network.upload;
        let outgoing = match request.payload.as_ref().map(|payload| (&payload.body, payload.size)) {
            // Only a put carries a file's bytes.
            Some((Body::Whole(document), _)) if request.method != Method::PUT => {
                *signed.body_mut() = Some(document.clone().into());
                None
            }
            payload => payload.map(|(body, size)| Outgoing { body, size, flow }),
        };
        let mut response = match http::send(&self.http, signed, outgoing, patience).await {
            Ok(response) => response,
            Err(Broken::Connection(error)) if error.is_connect() => {
                return Err(Setback::NotSent(self.cannot_connect(&error)));
            }
            Err(cause) => return Err(Setback::Failed(self.failure(cause))),
        };
        let (status, headers) = (response.status(), response.headers().clone());
        if status.is_success() && request.answer == Answer::Stream {
            return Ok(Reply { headers, document: Element::default(), stream: Some(response) });
        }
        let bytes_max = if status.is_success() { DOCUMENT_BYTES_MAX } else { ERROR_BYTES_MAX };
        let body = timeout(patience * 10, self.read_body(&mut response, bytes_max, patience)).await;
        let document = match body.unwrap_or_else(|_| Err(self.silent())) {
            Ok(body) => Element::parse(&body).unwrap_or_default(),
            Err(failure) if status.is_success() => return Err(Setback::Failed(failure)),
            Err(_) => Element::default(),
        };
        if status.is_success() && document.name != "Error" {
            return match request.answer {
                Answer::Document(root) if document.name != root => Err(Setback::Failed(Failure::garbled())),
                _ => Ok(Reply { headers, document, stream: None }),
            };
        }
        let field = |name| keys.redact(document.get(name).unwrap_or_default());
        // An answer to HEAD has no body to say that the session has expired.
        let may_have_expired = request.method == Method::HEAD && status == 400;
        let code = if may_have_expired && keys.is_expiring() { "ExpiredToken".into() } else { field("Code") };
        let failure = Failure::answered(status.as_u16(), &code, &field("Message"), request.key.is_empty());
        let is_stale = failure.fault.kind == FaultKind::Misconfigured || may_have_expired;
        if self.learn(&failure, &headers, &document, &learnt) || (is_stale && self.credentials.renew(&keys).await) {
            return Err(Setback::Adjusted(failure));
        }
        Err(Setback::Failed(failure))
    }

    async fn read_body(
        &self,
        response: &mut Response,
        bytes_max: usize,
        patience: Duration,
    ) -> Result<Vec<u8>, Failure> {
        let mut body = Vec::new();
        while let Some(piece) =
            timeout(patience, response.chunk()).await.map_err(|_| self.silent())?.map_err(|error| broken(&error))?
        {
            if body.len() + piece.len() > bytes_max {
                return Err(Failure::garbled());
            }
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    /// Says whether the request would now be signed differently.
    fn learn(&self, failure: &Failure, headers: &HeaderMap, document: &Element, used: &Learnt) -> bool {
        let mut learnt = self.learnt.lock();
        if failure.is_transient {
            let asked = header(headers, "retry-after").and_then(|text| text.parse().ok()).map(Duration::from_secs);
            learnt.quiet_until = learnt.quiet_until.max(asked.map(|wait| Instant::now() + wait.min(WAIT_MAX)));
            return false;
        }
        let region = header(headers, "x-amz-bucket-region").or(document.get("Region"));
        if let Some(region) = region.filter(|&region| is_region(region) && region != used.region)
            && matches!(failure.status, 301 | 307 | 400)
        {
            learnt.region = region.to_owned();
            return true;
        }
        let offset = header(headers, "date").and_then(http_date).map(|now| now.duration_since(Timestamp::now()));
        match offset.filter(|&offset| failure.status == 403 && (offset - used.clock_offset).abs().as_secs() > 240) {
            Some(offset) => learnt.clock_offset = offset,
            None => return false,
        }
        true
    }

    fn sign(&self, request: &Request, keys: &Keys, learnt: &Learnt) -> Option<reqwest::Request> {
        let query = sign::encode_query(&request.query);
        let mut url = self.settings.bucket_url(&self.bucket, &learnt.region);
        if !request.key.is_empty() {
            url = format!("{url}/{}", sign::encode_path(&request.key));
        }
        let mut url = Url::parse(&url).ok()?;
        url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));

        let now = Timestamp::now().checked_add(learnt.clock_offset).ok()?;
        let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
        // The signed Content-MD5 stands for the bytes, which saves a second pass over them.
        let payload_hash =
            request.payload.as_ref().map_or_else(|| sign::sha256_hex(b""), |_| "UNSIGNED-PAYLOAD".into());
        let mut headers: BTreeMap<&str, String> =
            request.headers.iter().map(|(name, value)| (name.as_str(), value.clone())).collect();
        headers.extend([
            ("host", url.authority().to_owned()),
            ("x-amz-date", time.clone()),
            ("x-amz-content-sha256", payload_hash.clone()),
        ]);
        headers.extend(keys.session_token.clone().map(|token| ("x-amz-security-token", token)));
        headers.extend(request.payload.as_ref().map(|payload| ("content-md5", payload.md5.clone())));
        let signable = Signable {
            method: request.method.as_str(),
            encoded_path: url.path(),
            encoded_query: &query,
            headers: &headers,
            payload_hash: &payload_hash,
            time: &time,
            region: &learnt.region,
        };
        let authorization = signable.authorization(keys);

        headers.extend([("authorization", authorization), ("accept-encoding", "identity".into())]);
        if matches!(request.method, Method::PUT | Method::POST) {
            headers.insert("content-length", request.payload.as_ref().map_or(0, |payload| payload.size).to_string());
        }
        let builder = self.http.request(request.method.clone(), url);
        headers.into_iter().fold(builder, |builder, (name, value)| builder.header(name, value)).build().ok()
    }

    fn cannot_connect(&self, error: &reqwest::Error) -> Failure {
        let (address, cause) = (self.address(), protocol::root_cause(error));
        if cause.contains(public_net::PRIVATE_ADDRESS) {
            return Fault::new(FaultKind::Misconfigured, cause).into();
        }
        if cause.contains("certificate") {
            let message = format!("cannot trust {address}: {cause}; name its authority in AWS_CA_BUNDLE");
            return Fault::new(FaultKind::Misconfigured, message).into();
        }
        let message = format!("cannot reach {address}: {cause}; check the network and AWS_ENDPOINT_URL");
        Failure::transient(FaultKind::Unreachable, message)
    }
}

/// One broken connection says little about the rest of the store.
fn broken(error: &reqwest::Error) -> Failure {
    Failure::transient(FaultKind::Other, format!("the connection to the store broke: {}", protocol::root_cause(error)))
}

pub fn http_date(text: &str) -> Option<Timestamp> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()
}

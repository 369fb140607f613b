//! The mock's one bucket.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::http::{Request, Response, decode};

/// What a store does with a condition.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Support {
    #[default]
    Honours,
    Ignores,
    Answers501,
}

#[derive(Clone)]
pub struct Object {
    bytes: Vec<u8>,
    etag: String,
    metadata: Vec<(String, String)>,
}

#[derive(Default)]
pub struct Upload {
    parts: BTreeMap<u32, Vec<u8>>,
    metadata: Vec<(String, String)>,
}

#[derive(Default)]
pub struct Bucket {
    pub put: Support,
    pub commit: Support,
    pub delete: Support,
    pub copy: Support,
    pub keeps_versions: bool,
    pub page_size: Option<usize>,
    pub uploads: BTreeMap<String, Upload>,
    /// Each key's versions with their ids, oldest first. `None` is a delete marker.
    pub history: BTreeMap<String, Vec<(u64, Option<Object>)>>,
    pub last_id: u64,
}

fn object(bytes: Vec<u8>, metadata: Vec<(String, String)>) -> Object {
    Object { etag: format!("\"{}\"", &blake3::hash(&bytes).to_hex()[..32]), bytes, metadata }
}

fn metadata(request: &Request) -> Vec<(String, String)> {
    request.headers.clone().into_iter().filter(|(name, _)| name.starts_with("x-amz-meta-")).collect()
}

fn encode(key: &str) -> String {
    utf8_percent_encode(key, NON_ALPHANUMERIC).to_string().replace("%20", "+")
}

fn describe(key: &str, object: &Object) -> String {
    let etag = object.etag.replace('"', "&quot;");
    format!("<Key>{}</Key><ETag>{etag}</ETag><Size>{}</Size>", encode(key), object.bytes.len())
}

impl Bucket {
    pub fn supporting(support: Support) -> Bucket {
        Bucket { put: support, commit: support, delete: support, copy: support, ..Bucket::default() }
    }

    pub fn save(&mut self, key: &str, bytes: impl AsRef<[u8]>) {
        self.record(key, Some(object(bytes.as_ref().to_vec(), Vec::new())));
    }

    pub fn keys(&self) -> Vec<&str> {
        self.history.keys().filter(|key| self.current(key).is_some()).map(String::as_str).collect()
    }

    fn current(&self, key: &str) -> Option<&Object> {
        self.history.get(key)?.last()?.1.as_ref()
    }

    fn record(&mut self, key: &str, object: Option<Object>) -> u64 {
        self.last_id += 1;
        let versions = self.history.entry(key.to_owned()).or_default();
        versions.retain(|_| self.keeps_versions);
        versions.push((self.last_id, object));
        self.last_id
    }

    pub fn answer(&mut self, request: &Request) -> Response {
        self.try_answer(request).unwrap_or_else(|refusal| refusal)
    }

    fn try_answer(&mut self, request: &Request) -> Result<Response, Response> {
        let (key, query) = (request.key.as_str(), |name: &str| request.query.get(name));
        let no_upload = || Response::error(404, "NoSuchUpload");
        Ok(match (request.method.as_str(), query("uploadId")) {
            ("GET", _) if request.is_listing() => self.list(request),
            ("GET", _) if query("versions").is_some() => self.list_versions(&request.query["prefix"]),
            ("GET", _) if query("versioning").is_some() => {
                let status = if self.keeps_versions { "<Status>Enabled</Status>" } else { "" };
                Response::new(200, format!("<VersioningConfiguration>{status}</VersioningConfiguration>"))
            }
            ("GET" | "HEAD", _) => self.download(request)?,
            ("POST", None) => {
                self.last_id += 1;
                self.uploads
                    .insert(self.last_id.to_string(), Upload { metadata: metadata(request), ..Upload::default() });
                let root = "InitiateMultipartUploadResult";
                Response::new(200, format!("<{root}><UploadId>{}</UploadId></{root}>", self.last_id))
            }
            ("PUT", Some(id)) => {
                let number = request.query["partNumber"].parse().unwrap();
                self.uploads.get_mut(id).ok_or_else(no_upload)?.parts.insert(number, request.body.clone());
                Response::new(200, "").with("etag", format!("\"part{number}\""))
            }
            ("POST", Some(id)) => {
                self.uploads.get(id).ok_or_else(no_upload)?;
                self.judge(self.commit, request)?;
                let Upload { parts, metadata } = self.uploads.remove(id).unwrap();
                let joined = object(parts.into_values().collect::<Vec<_>>().concat(), metadata);
                self.store(key, joined, "CompleteMultipartUploadResult")
            }
            ("DELETE", Some(id)) => self.uploads.remove(id).map(|_| Response::new(204, "")).ok_or_else(no_upload)?,
            ("PUT", None) if request.headers.contains_key("x-amz-copy-source") => {
                self.judge(self.copy, request)?;
                self.store(key, self.source(request)?, "CopyObjectResult")
            }
            ("PUT", None) => {
                self.judge(self.put, request)?;
                self.store(key, object(request.body.clone(), metadata(request)), "")
            }
            ("DELETE", None) => {
                self.judge(self.delete, request)?;
                match query("versionId") {
                    Some(id) => self.history.get_mut(key).unwrap().retain(|(each, _)| each.to_string() != *id),
                    None => drop(self.record(key, None)),
                }
                Response::new(204, "")
            }
            _ => Response::error(405, "MethodNotAllowed"),
        })
    }

    fn judge(&self, support: Support, request: &Request) -> Result<(), Response> {
        let (wanted, wants_none) = (request.headers.get("if-match"), request.headers.contains_key("if-none-match"));
        match (support, self.current(&request.key)) {
            _ if support == Support::Ignores || (wanted.is_none() && !wants_none) => Ok(()),
            (Support::Answers501, _) => Err(Response::error(501, "NotImplemented")),
            (_, None) if !wants_none => Err(Response::error(404, "NoSuchKey")),
            (_, found) if found.map(|object| &object.etag) == wanted => Ok(()),
            _ => Err(Response::error(412, "PreconditionFailed")),
        }
    }

    fn store(&mut self, key: &str, object: Object, root: &str) -> Response {
        let response = match root {
            "" => Response::new(200, "").with("etag", &object.etag),
            _ => Response::new(200, format!("<{root}><ETag>{}</ETag></{root}>", object.etag)),
        };
        let version = self.record(key, Some(object));
        if self.keeps_versions { response.with("x-amz-version-id", version) } else { response }
    }

    fn source(&self, request: &Request) -> Result<Object, Response> {
        let named = request.headers["x-amz-copy-source"].strip_prefix("/bucket/").unwrap();
        let found = match named.split_once("?versionId=") {
            Some((key, id)) => self.history[&decode(key)]
                .iter()
                .find(|(each, _)| each.to_string() == id)
                .and_then(|old| old.1.as_ref()),
            None => self.current(&decode(named)),
        };
        let found = found.ok_or_else(|| Response::error(404, "NoSuchKey"))?;
        match request.headers.get("x-amz-copy-source-if-match") {
            Some(wanted) if *wanted != found.etag => Err(Response::error(412, "PreconditionFailed")),
            _ => Ok(found.clone()),
        }
    }

    fn download(&self, request: &Request) -> Result<Response, Response> {
        let object = self.current(&request.key).ok_or_else(|| Response::error(404, "NoSuchKey"))?;
        self.judge(Support::Honours, request)?;
        let size = object.bytes.len();
        let response = match request.headers.get("range").and_then(|range| range["bytes=".len()..].split_once('-')) {
            None => Response::new(200, object.bytes.clone()),
            Some((first, last)) => {
                let (first, last): (usize, usize) = (first.parse().unwrap(), last.parse().unwrap());
                if first >= size {
                    return Err(Response::error(416, "InvalidRange"));
                }
                let last = last.min(size - 1);
                Response::new(206, &object.bytes[first..=last])
                    .with("content-range", format!("bytes {first}-{last}/{size}"))
            }
        };
        Ok(object.metadata.iter().fold(response.with("etag", &object.etag), |all, (name, value)| all.with(name, value)))
    }

    fn list(&self, request: &Request) -> Response {
        let (prefix, after) =
            (&request.query["prefix"], request.query.get("continuation-token").map(|at| decode(&at.replace('+', " "))));
        let keys = self.history.range(prefix.clone()..).map(|(key, _)| key).take_while(|key| key.starts_with(prefix));
        let mut entries = BTreeSet::new();
        for key in keys.filter(|key| self.current(key).is_some()) {
            entries.insert(match key[prefix.len()..].find('/').filter(|_| request.query.contains_key("delimiter")) {
                Some(slash) => (&key[..=prefix.len() + slash], true),
                None => (key.as_str(), false),
            });
        }
        entries.retain(|(name, _)| after.as_deref() < Some(name));
        let size = request.query["max-keys"].parse::<usize>().unwrap().min(self.page_size.unwrap_or(1000));
        let mut text = format!("<EncodingType>url</EncodingType><IsTruncated>{}</IsTruncated>", entries.len() > size);
        for (index, &(name, is_prefix)) in entries.iter().take(size).enumerate() {
            text += &match is_prefix {
                true => format!("<CommonPrefixes><Prefix>{}</Prefix></CommonPrefixes>", encode(name)),
                false => format!("<Contents>{}</Contents>", describe(name, self.current(name).unwrap())),
            };
            if index + 1 == size {
                text += &format!("<NextContinuationToken>{}</NextContinuationToken>", encode(name));
            }
        }
        Response::new(200, format!("<ListBucketResult>{text}</ListBucketResult>"))
    }

    fn list_versions(&self, prefix: &str) -> Response {
        let mut text = "<EncodingType>url</EncodingType><IsTruncated>false</IsTruncated>".to_owned();
        for (key, versions) in self.history.iter().filter(|(key, _)| key.starts_with(prefix)) {
            for (age, (id, object)) in versions.iter().rev().enumerate() {
                let identity = format!("<VersionId>{id}</VersionId><IsLatest>{}</IsLatest>", age == 0);
                text += &match object {
                    Some(object) => format!("<Version>{}{identity}</Version>", describe(key, object)),
                    None => format!("<DeleteMarker><Key>{}</Key>{identity}</DeleteMarker>", encode(key)),
                };
            }
        }
        Response::new(200, format!("<ListVersionsResult>{text}</ListVersionsResult>"))
    }
}

//! Where a store is and how to sign in to it, from the variables and files that the AWS tools read.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use reqwest::Url;

use super::credentials::{KeySource, Keys};
use super::member::Member;
use super::profile::{Profile, ProfileFiles};
use crate::Network;

pub(super) const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone)]
pub struct S3Settings {
    /// `None` for AWS itself.
    pub(super) endpoint: Option<Url>,
    pub(super) region: String,
    pub(super) keys: KeySource,
    /// Whether the bucket goes in the host name. `None` leaves it to the kind of endpoint.
    pub(super) virtual_host: Option<bool>,
    pub(super) ca_bundle: Option<PathBuf>,
    pub(super) patience: Duration,
    pub(super) network: Network,
    /// `None` for the operator's own store.
    pub(super) member: Option<Member>,
}

impl S3Settings {
    /// Reads no variable and no file.
    pub fn explicit(endpoint: &str, region: &str, access_key_id: &str, secret_key: &str) -> Result<Self, String> {
        let keys = KeySource::Fixed(Keys::new(access_key_id.to_owned(), secret_key.to_owned(), None));
        Self::checked(Some(endpoint), region, keys)
    }

    /// Instance metadata is never asked.
    pub fn from_environment() -> Result<S3Settings, String> {
        Self::from_variables(|name| std::env::var(name).ok())
    }

    /// The same, with the variables given by the caller.
    pub fn from_variables(lookup: impl Fn(&str) -> Option<String>) -> Result<S3Settings, String> {
        let variable = |name: &str| lookup(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
        let expand = |path: String| match (path.strip_prefix("~/"), variable(crate::platform::HOME_VARIABLE)) {
            (Some(rest), Some(home)) => Some(PathBuf::from(home).join(rest)),
            (Some(_), None) => None,
            (None, _) => Some(PathBuf::from(path)),
        };
        let chosen = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        let files = ProfileFiles {
            name: chosen.clone().unwrap_or_else(|| "default".into()),
            config: expand(variable("AWS_CONFIG_FILE").unwrap_or_else(|| "~/.aws/config".into())),
            credentials: expand(variable("AWS_SHARED_CREDENTIALS_FILE").unwrap_or_else(|| "~/.aws/credentials".into())),
        };
        let profile = match (files.load()?, chosen) {
            (None, Some(name)) if name != "default" => {
                return Err(format!(
                    "the AWS profile {name:?} is in neither ~/.aws/config nor ~/.aws/credentials; \
                                    check AWS_PROFILE"
                ));
            }
            (profile, _) => profile.unwrap_or_default(),
        };
        let keys = match (variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY")) {
            (Some(id), Some(secret)) => KeySource::Fixed(Keys::new(id, secret, variable("AWS_SESSION_TOKEN"))),
            (Some(_), None) => return Err("AWS_ACCESS_KEY_ID is set, so set AWS_SECRET_ACCESS_KEY too".into()),
            (None, Some(_)) => return Err("AWS_SECRET_ACCESS_KEY is set, so set AWS_ACCESS_KEY_ID too".into()),
            (None, None) => keys_of(&profile, files)?,
        };
        let endpoint =
            variable("AWS_ENDPOINT_URL_S3").or_else(|| variable("AWS_ENDPOINT_URL")).or_else(|| profile.endpoint());
        let region =
            variable("AWS_REGION").or_else(|| variable("AWS_DEFAULT_REGION")).or_else(|| profile.get("region"));
        Ok(S3Settings {
            virtual_host: profile.get("s3.addressing_style").filter(|style| style != "auto").map(|s| s == "virtual"),
            ca_bundle: variable("AWS_CA_BUNDLE").or_else(|| profile.get("ca_bundle")).and_then(expand),
            ..Self::checked(endpoint.as_deref(), region.as_deref().unwrap_or(DEFAULT_REGION), keys)?
        })
    }

    /// How long a store may stay silent before a request counts as lost. Pauses between attempts scale with it.
    pub fn with_patience(self, patience: Duration) -> S3Settings {
        S3Settings { patience, ..self }
    }

    pub fn with_network(self, network: Network) -> Self {
        Self { network, ..self }
    }

    pub(super) fn checked(endpoint: Option<&str>, region: &str, keys: KeySource) -> Result<S3Settings, String> {
        if !is_region(region) {
            return Err(format!("{region:?} is not a region; set AWS_REGION to one such as {DEFAULT_REGION}"));
        }
        Ok(S3Settings {
            endpoint: endpoint.map(parse_endpoint).transpose()?,
            region: region.to_owned(),
            keys,
            virtual_host: None,
            ca_bundle: None,
            patience: Duration::from_secs(20),
            network: Network::default(),
            member: None,
        })
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.endpoint.as_ref().and_then(Url::host_str).is_some_and(|host| {
            host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        })
    }

    /// Tells one service from another that has a bucket of the same name. Ports and AWS regions do not count.
    pub(super) fn service_name(&self) -> String {
        match self.endpoint.as_ref().and_then(Url::host_str) {
            _ if self.is_loopback() => "localhost".into(),
            Some(host) if !host.ends_with(".amazonaws.com") && !host.ends_with(".amazonaws.com.cn") => host.into(),
            _ => "aws".into(),
        }
    }

    pub(super) fn site(&self, region: &str) -> String {
        match &self.endpoint {
            Some(endpoint) => format!("s3 {}", endpoint.as_str().trim_end_matches('/')),
            None => format!("s3 aws {region}"),
        }
    }

    /// The certificates of `ca_bundle`, where it applies.
    pub(super) fn read_authorities(&self) -> Result<Option<Vec<u8>>, String> {
        let Some(path) = self.ca_bundle.as_ref().filter(|_| !self.is_plain_http()) else { return Ok(None) };
        let pem = std::fs::read(path).map_err(|error| format!("cannot read AWS_CA_BUNDLE {path:?}: {error}"))?;
        crate::http::certificates(&pem).ok_or(format!("AWS_CA_BUNDLE {path:?} holds no certificate"))?;
        Ok(Some(pem))
    }

    pub(super) fn is_plain_http(&self) -> bool {
        self.endpoint.as_ref().is_some_and(|endpoint| endpoint.scheme() == "http")
    }

    /// The bucket's own address, with no slash at its end.
    pub(super) fn bucket_url(&self, bucket: &str, region: &str) -> String {
        // A certificate for `*.host` does not cover a bucket with a dot in its name.
        let fits_host = bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let base = match &self.endpoint {
            Some(endpoint) => endpoint.as_str().trim_end_matches('/').to_owned(),
            None if region.starts_with("cn-") => format!("https://s3.{region}.amazonaws.com.cn"),
            None => format!("https://s3.{region}.amazonaws.com"),
        };
        match self.virtual_host.unwrap_or(self.endpoint.is_none()) && fits_host && !self.is_loopback() {
            true => base.replacen("://", &format!("://{bucket}."), 1),
            false => format!("{base}/{bucket}"),
        }
    }
}

impl fmt::Debug for S3Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoint = self.endpoint.as_ref().map(Url::as_str);
        f.debug_struct("S3Settings").field("endpoint", &endpoint).field("region", &self.region).finish_non_exhaustive()
    }
}

pub fn is_region(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

fn parse_endpoint(text: &str) -> Result<Url, String> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && (url.username(), url.password(), url.query(), url.fragment()) == ("", None, None, None)
    };
    Url::parse(text).ok().filter(is_plain).ok_or_else(|| {
        "the S3 endpoint must look like https://host or http://host:port, with no user or query; \
         check AWS_ENDPOINT_URL and the profile's endpoint_url"
            .into()
    })
}

fn keys_of(profile: &Profile, files: ProfileFiles) -> Result<KeySource, String> {
    let (name, process) = (&files.name, profile.get("credential_process"));
    let has_keys = Keys::of_profile(profile).is_some();
    // Keys beside a role are only the means of assuming it, and would act as somebody else.
    let signs_on = ["sso_session", "sso_start_url"].iter().any(|setting| profile.get(setting).is_some());
    if profile.get("role_arn").is_some() || (signs_on && !has_keys && process.is_none()) {
        return Err(format!(
            "the AWS profile {name:?} uses a role or single sign-on; set AWS_PROFILE to a new profile with \
             `credential_process = aws configure export-credentials --profile {name} --format process`"
        ));
    }
    match process {
        _ if has_keys => Ok(KeySource::Profile(files)),
        Some(command) => Ok(KeySource::Process(command)),
        None => {
            Err("there are no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or set AWS_PROFILE \
                     to a profile that has keys"
                .into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = "\u{FEFF}[default]\r\nregion = eu-west-1\r\n\r\n[profile  work] ; a note\n\
        services = own\nendpoint_url = http://127.0.0.1:1\ns3 =\n  addressing_style = path\nregion=auto\n\
        [services own]\ns3 =\n  endpoint_url = http://127.0.0.1:2/base/\n[profile role]\nrole_arn = arn:x\n";
    const CREDENTIALS: &str = "[default]\naws_access_key_id=a\naws_secret_access_key=hunter2\n\
        [work]\nAWS_ACCESS_KEY_ID = b\naws_secret_access_key = hunter2==\n";

    fn settings(credentials: &str, variables: &[(&str, &str)]) -> Result<S3Settings, String> {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        std::fs::write(home.path().join(".aws/config"), CONFIG).unwrap();
        std::fs::write(home.path().join(".aws/credentials"), credentials).unwrap();
        let variables = [variables, &[(crate::platform::HOME_VARIABLE, home.path().to_str().unwrap())]].concat();
        S3Settings::from_variables(|name| variables.iter().find(|(key, _)| *key == name).map(|(_, v)| v.to_string()))
    }

    #[test]
    fn variables_outrank_profiles_and_the_specific_outranks_the_general() {
        let general = ("AWS_ENDPOINT_URL", "http://127.0.0.1:3");
        for (variables, bucket, want) in [
            (&[][..], "b", "https://b.s3.eu-west-1.amazonaws.com"),
            (&[("AWS_DEFAULT_REGION", "r1"), ("AWS_REGION", "r2")], "b.c", "https://s3.r2.amazonaws.com/b.c"),
            (&[("AWS_PROFILE", "work")], "b", "http://127.0.0.1:2/base/b"),
            (&[("AWS_PROFILE", "work"), general], "b", "http://127.0.0.1:3/b"),
            (&[general, ("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:4")], "b", "http://127.0.0.1:4/b"),
        ] {
            let found = settings(CREDENTIALS, variables).unwrap();
            assert_eq!(found.bucket_url(bucket, &found.region), want);
            assert!(!format!("{found:?}").contains("hunter2"));
        }
    }

    #[test]
    fn an_error_says_what_to_set_and_shows_no_secret() {
        for (credentials, variables, want) in [
            ("", &[][..], "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"),
            ("", &[("AWS_SECRET_ACCESS_KEY", "hunter2")], "set AWS_ACCESS_KEY_ID too"),
            ("[default]\nhunter2\n", &[], "credentials: line 2"),
            (CREDENTIALS, &[("AWS_PROFILE", "typo")], "check AWS_PROFILE"),
            (CREDENTIALS, &[("AWS_PROFILE", "role")], "credential_process"),
            (CREDENTIALS, &[("AWS_REGION", "a/b")], "set AWS_REGION"),
            (CREDENTIALS, &[("AWS_ENDPOINT_URL", "localhost:9000")], "http://host:port"),
            (CREDENTIALS, &[("AWS_ENDPOINT_URL", "http://a:hunter2@127.0.0.1")], "no user"),
        ] {
            let error = settings(credentials, variables).unwrap_err();
            assert!(error.contains(want) && !error.contains("hunter2"), "{error}");
        }
    }
}

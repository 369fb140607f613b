//! Makes requests as a browser does, with cookies, or as a program does, with a token.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use reqwest::header::HeaderMap;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Answer {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.text.contains(text), "no {text:?} in {}", self.text);
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.is(200).text).unwrap()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).into()
}

pub struct Browser {
    origin: String,
    pub token: Option<String>,
    cookies: Mutex<BTreeMap<String, String>>,
    http: reqwest::Client,
}

impl Browser {
    pub fn new(origin: &str) -> Self {
        Self::trusting(origin, None)
    }

    pub fn trusting(origin: &str, authority: Option<&str>) -> Self {
        let authority = authority.map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()).unwrap());
        let builder = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).tls_certs_only(authority);
        let http = builder.redirect(reqwest::redirect::Policy::none()).build().unwrap();
        Self { origin: origin.into(), token: None, cookies: Mutex::default(), http }
    }

    pub fn cookies(&self) -> String {
        Vec::from_iter(self.cookies.lock().unwrap().values().cloned()).join("; ")
    }

    /// `address` is whole, or starts with `/`.
    pub fn request(&self, method: &str, address: &str, headers: &[(&str, &str)], body: &str) -> Answer {
        let url = if address.starts_with('/') { format!("{}{address}", self.origin) } else { address.into() };
        let mut request = self.http.request(method.parse().unwrap(), &url).body(body.to_owned());
        if url.starts_with(&self.origin) {
            request = request.header("cookie", self.cookies());
            request = self.token.iter().fold(request, |request, token| request.bearer_auth(token));
        }
        request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let answer = RUNTIME.block_on(async {
            let response = request.send().await.unwrap();
            Answer {
                status: response.status().as_u16(),
                headers: response.headers().clone(),
                text: response.text().await.unwrap(),
            }
        });
        for cookie in answer.headers.get_all("set-cookie") {
            let pair = cookie.to_str().unwrap().split(';').next().unwrap();
            self.cookies.lock().unwrap().insert(pair.split('=').next().unwrap().into(), pair.into());
        }
        answer
    }

    pub fn open(&self, address: &str) -> Answer {
        self.request("GET", address, &[], "")
    }

    pub fn call(&self, method: &str, route: &str, body: Value) -> Answer {
        let headers = [("content-type", "application/json"), ("x-cloudweave-page", "1")];
        self.request(method, &format!("/api/v1{route}"), &headers, &body.to_string())
    }

    #[track_caller]
    pub fn get(&self, route: &str) -> Value {
        self.open(&format!("/api/v1{route}")).json()
    }

    #[track_caller]
    pub fn post(&self, route: &str, body: Value) -> Value {
        self.call("POST", route, body).json()
    }

    /// Consents at the cloud as `user`, and gives the address that the browser is then sent back to.
    #[track_caller]
    pub fn consent(&self, cloud: &str, user: &str, mut purpose: Value) -> String {
        purpose["cloud"] = json!(cloud);
        let url = text(&self.post("/sign-in/consent", purpose)["url"]);
        self.open(&format!("{url}&user={user}")).is(302).header("location").into()
    }

    #[track_caller]
    pub fn sign_in(&self, cloud: &str, user: &str, purpose: Value) -> Answer {
        self.open(&self.consent(cloud, user, purpose))
    }
}

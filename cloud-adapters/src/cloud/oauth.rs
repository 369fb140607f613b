//! Signing in: an authorization code with PKCE, a device code, and the refresh call.

use std::time::{Duration, SystemTime};

use oauth2::basic::{BasicClient, BasicTokenResponse};
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, DeviceAuthorizationUrl, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, ErrorResponse, HttpRequest, HttpResponse, PkceCodeChallenge, PkceCodeVerifier,
    RefreshToken, RequestTokenError, Scope, StandardDeviceAuthorizationResponse, TokenResponse, TokenUrl,
};
use protocol::{Fault, FaultKind, Timestamp};
use reqwest::Url;
use serde_json::Value;

use super::account::{Account, describe, read_body};
use super::tokens::Tokens;

const CALL_PATIENCE: Duration = Duration::from_secs(60);
const ANSWER_BYTES_MAX: usize = 1 << 20;

type Client = BasicClient<EndpointSet, EndpointMaybeSet, EndpointNotSet, EndpointNotSet, EndpointSet>;

/// A sign-in that waits for its code.
pub struct CodeLogin {
    /// For the user to open.
    pub url: String,
    redirect: Option<String>,
    state: CsrfToken,
    verifier: Option<PkceCodeVerifier>,
}

/// A sign-in that waits for the user to type a code on another device.
pub struct DeviceLogin(StandardDeviceAuthorizationResponse);

impl DeviceLogin {
    pub fn url(&self) -> &str {
        self.0.verification_uri()
    }

    pub fn user_code(&self) -> &str {
        self.0.user_code().secret()
    }
}

impl CodeLogin {
    /// The browser brings this back with the code.
    pub fn state(&self) -> &str {
        self.state.secret()
    }

    /// The code in the address that the browser was sent to, or `None` if that is not the answer to this sign-in.
    pub fn code_in(&self, address: &str) -> Option<Result<String, Fault>> {
        let query = address.split_once('?')?.1.split('#').next()?;
        let field = |name: &str| {
            form_urlencoded::parse(query.as_bytes()).find(|pair| pair.0 == name).map(|pair| pair.1.into_owned())
        };
        field("state").filter(|state| state == self.state.secret())?;
        let refusal = || Fault::other(format!("the sign-in was refused: {}", field("error").unwrap_or_default()));
        Some(field("code").ok_or_else(refusal))
    }
}

fn tokens_of(answer: BasicTokenResponse) -> Tokens {
    Tokens {
        access: Some(answer.access_token().secret().clone()),
        expires: answer.expires_in().map(|life| Timestamp::from(SystemTime::now()) + life),
        refresh: answer.refresh_token().map(|token| token.secret().clone()),
        ..Tokens::default()
    }
}

impl Account {
    fn sign_in_url(&self, template: &str) -> Result<Url, Fault> {
        let fill = |url: String, (name, default): &(&str, &str)| {
            url.replace(&format!("{{{name}}}"), self.option(name).unwrap_or(default))
        };
        self.locate(&self.profile.sign_in.url_defaults.iter().fold(template.into(), fill))
    }

    fn lacks(&self, setting: &str) -> Fault {
        let (name, title, kind) = (&self.name, self.profile.title, self.profile.kind);
        let message = format!(
            "the remote {name} has no {setting}; register an app with {title} as docs/clouds/{kind}.md describes"
        );
        Fault::new(FaultKind::Misconfigured, message)
    }

    pub(super) fn oauth_client(&self) -> Result<Client, Fault> {
        let (sign_in, settings) = (&self.profile.sign_in, &self.settings);
        let id = settings.client_id.clone().ok_or_else(|| self.lacks("client_id"))?;
        let device =
            sign_in.device_url.map(|url| self.sign_in_url(url).map(DeviceAuthorizationUrl::from_url)).transpose()?;
        let client = BasicClient::new(ClientId::new(id))
            .set_auth_type(AuthType::RequestBody)
            .set_auth_uri(AuthUrl::from_url(self.sign_in_url(sign_in.authorize_url)?))
            .set_token_uri(TokenUrl::from_url(self.sign_in_url(sign_in.token_url)?))
            .set_device_authorization_url_option(device);
        match settings.client_secret.clone() {
            Some(secret) => Ok(client.set_client_secret(ClientSecret::new(secret))),
            None if sign_in.needs_secret => Err(self.lacks("client_secret")),
            None => Ok(client),
        }
    }

    /// Carries one call of the oauth2 crate, and puts a vendor's departures from the standard right.
    async fn oauth_call(&self, call: HttpRequest) -> Result<HttpResponse, Fault> {
        let (head, body) = call.into_parts();
        let mut url = self.locate(&head.uri.to_string())?;
        let request = match self.profile.sign_in.reword_as_get {
            None => self.http.request(head.method, url).headers(head.headers).body(body),
            Some(reword) => {
                let mut fields = form_urlencoded::parse(&body).into_owned().collect();
                reword(url.as_str(), &mut fields);
                url.query_pairs_mut().extend_pairs(fields);
                self.http.get(url)
            }
        };
        let response = request.timeout(CALL_PATIENCE).send().await.map_err(|error| {
            let kind = if error.is_connect() { FaultKind::Unreachable } else { FaultKind::Other };
            Fault::new(kind, format!("{} does not answer: {}", self.profile.title, describe(error)))
        })?;
        let status = response.status().as_u16();
        let answer = serde_json::from_slice::<Value>(&read_body(response, ANSWER_BYTES_MAX).await?).ok();
        let Some(Value::Object(mut answer)) = answer.filter(|_| status < 500 && status != 429) else {
            return Err(Fault::other(format!("{}'s sign-in service failed with status {status}", self.profile.title)));
        };
        if answer.contains_key("access_token") {
            answer.entry("token_type").or_insert("bearer".into());
        }
        let status = if answer.contains_key("error") { 400 } else { status };
        let response = oauth2::http::Response::builder().status(status).header("content-type", "application/json");
        response.body(Value::Object(answer).to_string().into_bytes()).map_err(|error| Fault::other(error.to_string()))
    }

    /// What the server said is shown, but never a body, which may hold tokens.
    fn oauth_fault<T: ErrorResponse>(&self, error: RequestTokenError<Fault, T>) -> Fault {
        match error {
            RequestTokenError::Request(fault) => fault,
            // Reconnecting would not help, and the tokens work again once the app's settings are right.
            RequestTokenError::ServerResponse(said)
                if self.is_members && said.to_string().starts_with("invalid_client") =>
            {
                let advice = "refuses this server's app; its administrator has to check the app's id and secret";
                Fault::new(FaultKind::Misconfigured, format!("{} {advice}", self.profile.title))
            }
            RequestTokenError::ServerResponse(said) => {
                self.must_sign_in(&format!("{} refused the sign-in ({said})", self.profile.title))
            }
            _ => Fault::other(format!("{}'s answer to the sign-in cannot be read", self.profile.title)),
        }
    }

    pub(super) async fn refresh_tokens(&self, refresh: &str) -> Result<Tokens, Fault> {
        let (client, token) = (self.oauth_client()?, RefreshToken::new(refresh.into()));
        let carrier = Carrier(self);
        client
            .exchange_refresh_token(&token)
            .request_async(&carrier)
            .await
            .map(tokens_of)
            .map_err(|e| self.oauth_fault(e))
    }

    async fn signed_in(&self, answer: BasicTokenResponse) -> Result<(), Fault> {
        self.adopt_tokens(tokens_of(answer)).await
    }

    /// The port that the browser is sent back to. Zero means any.
    pub fn redirect_port(&self) -> u16 {
        self.profile.sign_in.redirect_port
    }

    pub fn has_device_login(&self) -> bool {
        self.profile.sign_in.device_url.is_some()
    }

    /// With no `port`, nothing listens here, and the user pastes the code or the address that the browser was sent to.
    pub fn start_code_login(&self, port: Option<u16>) -> Result<CodeLogin, Fault> {
        const UNHEARD_PORT: u16 = 53682;
        let sign_in = &self.profile.sign_in;
        let loopback = |port| Some(format!("http://{}:{port}/", sign_in.redirect_host));
        let redirect = match (port, sign_in.shown_code_redirect) {
            (Some(port), _) => loopback(port),
            (None, Some(special)) => special.map(String::from),
            (None, None) => loopback(if sign_in.redirect_port == 0 { UNHEARD_PORT } else { sign_in.redirect_port }),
        };
        self.code_login(redirect, None, sign_in.authorize_parameters, sign_in.pkce)
    }

    /// For a server, whose `redirect` address is registered with the app.
    pub fn start_web_login(&self, redirect: &str) -> Result<CodeLogin, Fault> {
        let web = &self.profile.sign_in.web;
        self.settings.client_secret.as_ref().ok_or_else(|| self.lacks("client_secret"))?;
        self.code_login(Some(redirect.into()), web.identity_scope, web.authorize_parameters, web.pkce)
    }

    fn code_login(
        &self,
        redirect: Option<String>,
        further_scope: Option<&str>,
        parameters: &[(&str, &str)],
        pkce: bool,
    ) -> Result<CodeLogin, Fault> {
        let client = self.oauth_client()?;
        let scopes = [self.profile.sign_in.scope].into_iter().chain(further_scope);
        let mut request =
            client.authorize_url(CsrfToken::new_random).add_scopes(scopes.map(|scope| Scope::new(scope.into())));
        for (name, value) in parameters.iter().copied().chain(redirect.as_deref().map(|r| ("redirect_uri", r))) {
            request = request.add_extra_param(name, value);
        }
        let mut verifier = None;
        if pkce {
            let (challenge, secret) = PkceCodeChallenge::new_random_sha256();
            (request, verifier) = (request.set_pkce_challenge(challenge), Some(secret));
        }
        let (url, state) = request.url();
        Ok(CodeLogin { url: url.into(), redirect, state, verifier })
    }

    pub async fn finish_code_login(&self, login: CodeLogin, code: &str) -> Result<(), Fault> {
        let client = self.oauth_client()?;
        let mut request = client.exchange_code(AuthorizationCode::new(code.into()));
        if let Some(redirect) = login.redirect {
            request = request.add_extra_param("redirect_uri", redirect);
        }
        if let Some(verifier) = login.verifier {
            request = request.set_pkce_verifier(verifier);
        }
        let carrier = Carrier(self);
        self.signed_in(request.request_async(&carrier).await.map_err(|error| self.oauth_fault(error))?).await
    }

    pub async fn start_device_login(&self) -> Result<DeviceLogin, Fault> {
        let (client, carrier) = (self.oauth_client()?, Carrier(self));
        let request = client.exchange_device_code().map_err(|error| Fault::other(error.to_string()))?;
        let request = request.add_scope(Scope::new(self.profile.sign_in.scope.into()));
        request.request_async(&carrier).await.map(DeviceLogin).map_err(|error| self.oauth_fault(error))
    }

    /// Returns once the user has answered, or the code has expired.
    pub async fn finish_device_login(&self, login: DeviceLogin) -> Result<(), Fault> {
        let (client, carrier) = (self.oauth_client()?, Carrier(self));
        let answer =
            client.exchange_device_access_token(&login.0).request_async(&carrier, tokio::time::sleep, None).await;
        self.signed_in(answer.map_err(|error| self.oauth_fault(error))?).await
    }
}

struct Carrier<'a>(&'a Account);

impl<'c> oauth2::AsyncHttpClient<'c> for Carrier<'_> {
    type Error = Fault;
    type Future = futures::future::BoxFuture<'c, Result<HttpResponse, Fault>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.0.oauth_call(request))
    }
}

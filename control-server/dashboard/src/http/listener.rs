//! The socket, with or without TLS, and the address by which browsers know it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use axum_server::accept::NoDelayAcceptor;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
use reqwest::Url;

/// A renewed certificate is taken up within this time.
const CERTIFICATE_RELOAD: Duration = Duration::from_mins(10);

#[derive(Clone)]
pub struct Address {
    /// Such as `https://sync.example.org`.
    pub origin: String,
    /// The operator has named it, so clouds can call it, and links always use it.
    pub(crate) is_public: bool,
    /// The last address in `X-Forwarded-For` is the client's.
    pub(crate) is_behind_proxy: bool,
    /// Any name of this machine will do, not only its names on loopback.
    pub(crate) takes_any_host: bool,
}

pub struct Listener {
    socket: TcpListener,
    bound: SocketAddr,
    tls: Option<(RustlsConfig, [PathBuf; 2])>,
}

pub fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

impl Listener {
    /// `tls` is the certificate chain and its key, as PEM files.
    pub async fn bind(address: SocketAddr, tls: Option<[PathBuf; 2]>) -> Result<Self, String> {
        let tls = match tls {
            Some([chain, key]) => match RustlsConfig::from_pem_file(&chain, &key).await {
                Ok(config) => Some((config, [chain, key])),
                Err(error) => return Err(format!("cannot use {} and {}: {error}", chain.display(), key.display())),
            },
            None => None,
        };
        let cannot_listen = |error| format!("cannot listen on {address} (TCP): {error}");
        let socket = TcpListener::bind(address).map_err(cannot_listen)?;
        socket.set_nonblocking(true).map_err(cannot_listen)?;
        Ok(Self { bound: socket.local_addr().map_err(cannot_listen)?, socket, tls })
    }

    /// Refuses any arrangement in which sessions would cross a network in the clear.
    pub fn address(&self, public_url: Option<&str>, is_behind_proxy: bool) -> Result<Address, String> {
        let is_exposed = !self.bound.ip().is_loopback();
        if is_exposed && self.tls.is_none() && !is_behind_proxy {
            return Err(format!("{} is not loopback, so give --tls-cert and --tls-key, or --behind-proxy", self.bound));
        }
        let Some(typed) = public_url else {
            return match is_exposed || is_behind_proxy {
                true => Err("give --public-url, the address that members will open".into()),
                false => Ok(Address { takes_any_host: false, ..self.unguarded_address() }),
            };
        };
        let url = Url::parse(typed.trim()).ok().filter(|url| url.path() == "/" && url.query().is_none());
        let is_safe = |url: &Url| {
            url.scheme() == "https" || (url.scheme() == "http" && url.host_str().is_some_and(is_loopback_host))
        };
        let url = url
            .filter(is_safe)
            .ok_or_else(|| format!("--public-url {typed}: write it as https://HOST, with no path"))?;
        if url.scheme() == "https" && self.tls.is_none() && !is_behind_proxy {
            return Err(format!("--public-url {typed} is HTTPS, so give --tls-cert and --tls-key, or --behind-proxy"));
        }
        Ok(Address {
            origin: url.origin().ascii_serialization(),
            is_public: true,
            is_behind_proxy,
            takes_any_host: false,
        })
    }

    /// For a demo, which holds nothing of value.
    pub fn unguarded_address(&self) -> Address {
        let ip = if self.bound.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { self.bound.ip() };
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let origin = format!("{scheme}://{}", SocketAddr::new(ip, self.bound.port()));
        Address { origin, is_public: false, is_behind_proxy: false, takes_any_host: !self.bound.ip().is_loopback() }
    }

    /// Returns only if it fails.
    pub(crate) async fn serve(self, router: Router) -> String {
        let service = router.into_make_service_with_connect_info::<SocketAddr>();
        let serving = async {
            let Some((config, [chain, key])) = self.tls else {
                return axum_server::from_tcp(self.socket)?.acceptor(NoDelayAcceptor::new()).serve(service).await;
            };
            let acceptor = RustlsAcceptor::new(config.clone()).acceptor(NoDelayAcceptor::new());
            let reloading = async {
                loop {
                    tokio::time::sleep(CERTIFICATE_RELOAD).await;
                    if let Err(error) = config.reload_from_pem_file(&chain, &key).await {
                        tracing::warn!("the old certificate stays in use: {error}");
                    }
                }
            };
            tokio::select! {
                ended = axum_server::from_tcp(self.socket)?.acceptor(acceptor).serve(service) => ended,
                ended = reloading => ended,
            }
        };
        format!("the dashboard has stopped: {}", serving.await.err().map(|error| error.to_string()).unwrap_or_default())
    }
}

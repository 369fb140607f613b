//! Of a name's addresses, puts first the one that connects soonest. It can also refuse those that are not public.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{ClientBuilder, Url};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use crate::public_net;

const RACERS_MAX: usize = 8;
/// Enough for a round trip to another continent. It comes out of the time allowed for connecting.
const RACE_PATIENCE: Duration = Duration::from_millis(500);
const MEMORY: Duration = Duration::from_mins(5);
const HTTPS_PORT: u16 = 443;

/// A resolver is not told the port, so it takes the endpoint's. Behind an HTTP proxy the only name resolved is the
/// proxy's, on a port that we do not know, so there is no race.
pub fn with_fastest_address(builder: ClientBuilder, endpoint: Option<&Url>, may_use_proxy: bool) -> ClientBuilder {
    let variables = ["ALL_PROXY", "all_proxy", "HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"];
    let builder = if may_use_proxy { builder } else { builder.no_proxy() };
    if may_use_proxy && variables.iter().any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty())) {
        return builder;
    }
    builder.dns_resolver(Resolver::new(endpoint, false))
}

/// The addresses that are judged are the very ones that are then connected to, so a name cannot change in between.
pub fn with_public_addresses(builder: ClientBuilder, endpoint: Option<&Url>) -> ClientBuilder {
    builder.no_proxy().dns_resolver(Resolver::new(endpoint, true))
}

#[derive(Clone)]
struct Resolver {
    port: u16,
    only_public: bool,
    races: Arc<Mutex<HashMap<String, Arc<Race>>>>,
}

/// Connections that are opened together share one.
struct Race {
    started: Instant,
    winner: OnceCell<Option<IpAddr>>,
}

async fn first_to_connect(addresses: &[IpAddr], port: u16) -> Option<IpAddr> {
    let connect = |&address| async move { TcpStream::connect((address, port)).await.ok().map(|_| address) };
    let racers: FuturesUnordered<_> = addresses.iter().take(RACERS_MAX).map(connect).collect();
    timeout(RACE_PATIENCE, racers.filter_map(std::future::ready).next()).await.ok()?
}

impl Resolver {
    fn new(endpoint: Option<&Url>, only_public: bool) -> Self {
        let port = endpoint.and_then(Url::port_or_known_default).unwrap_or(HTTPS_PORT);
        Self { port, only_public, races: Arc::default() }
    }

    /// Large services answer each lookup with a few of their many addresses, so the winner need not be among these.
    async fn order(&self, name: &str, addresses: Vec<IpAddr>) -> Vec<IpAddr> {
        if addresses.len() < 2 {
            return addresses;
        }
        let race = {
            let mut races = self.races.lock();
            races.retain(|_, race| race.started.elapsed() < MEMORY);
            let new = || Arc::new(Race { started: Instant::now(), winner: OnceCell::new() });
            races.entry(name.into()).or_insert_with(new).clone()
        };
        let winner = *race.winner.get_or_init(|| first_to_connect(&addresses, self.port)).await;
        winner.into_iter().chain(addresses.into_iter().filter(|address| Some(*address) != winner)).collect()
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move {
            let found: Vec<IpAddr> = lookup_host((name.as_str(), 0)).await?.map(|address| address.ip()).collect();
            if resolver.only_public && !found.iter().copied().all(public_net::is_public) {
                return Err(public_net::refusal(name.as_str()).into());
            }
            let ordered = resolver.order(name.as_str(), found).await;
            // The client puts the request's own port in the place of zero.
            Ok(Box::new(ordered.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    /// Three loopback addresses with one port. All are ours, and only the last listens.
    async fn hosts() -> (Resolver, [IpAddr; 3], TcpListener, [TcpSocket; 2]) {
        let addresses = [2, 3, 4].map(|last| IpAddr::from([127, 0, 0, last]));
        let listener = TcpListener::bind((addresses[2], 0)).await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let refusing = [addresses[0], addresses[1]].map(|address| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind((address, port).into()).unwrap();
            socket
        });
        (Resolver { port, only_public: false, races: Arc::default() }, addresses, listener, refusing)
    }

    #[tokio::test]
    async fn the_address_that_connects_comes_first_until_it_is_forgotten() {
        let (resolver, [a, b, live], _listener, _refusing) = hosts().await;
        assert_eq!(resolver.order("name", vec![a, b, live]).await, [live, a, b]);
        assert_eq!(resolver.order("name", vec![b, a]).await, [live, b, a]);

        tokio::time::pause();
        tokio::time::advance(MEMORY).await;
        tokio::time::resume();
        assert_eq!(resolver.order("name", vec![b, a]).await, [b, a]);
    }

    #[tokio::test]
    async fn one_address_is_not_raced_and_neither_is_a_ninth() {
        let (resolver, [a, _, live], listener, _refusing) = hosts().await;
        assert_eq!(resolver.order("one", vec![live]).await, [live]);
        let many = [vec![a; RACERS_MAX], vec![live]].concat();
        assert_eq!(resolver.order("many", many.clone()).await, many);
        assert!(listener.into_std().unwrap().accept().is_err());
    }
}

//! Keeps an address that a member typed from reaching into the server's own network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use reqwest::{ClientBuilder, Url};

use crate::http;

/// Every refusal says this.
pub(crate) const PRIVATE_ADDRESS: &str = "private address";
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);

const CLOSED_V4: [([u8; 4], u32); 15] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    // Azure's host agent, which every machine there reaches under this public-looking address.
    ([168, 63, 129, 16], 32),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 88, 99, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    // Multicast, reserved and broadcast.
    ([224, 0, 0, 0], 3),
];

fn is_public_v4(ip: Ipv4Addr) -> bool {
    !CLOSED_V4.iter().any(|(start, bits)| (ip.to_bits() ^ u32::from_be_bytes(*start)) >> (32 - bits) == 0)
}

fn is_public_v6(ip: Ipv6Addr) -> bool {
    let embedded = |high: u16, low: u16| is_public_v4(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)));
    match ip.segments() {
        // Compatible, mapped, NAT64 and 6to4.
        [0, 0, 0, 0, 0, 0 | 0xffff, high, low] | [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            embedded(high, low)
        }
        // Teredo names a server, and a client with its bits inverted.
        [0x2001, 0, high, low, _, _, client_high, client_low] => {
            embedded(high, low) && embedded(!client_high, !client_low)
        }
        // Protocol assignments, benchmarking and documentation.
        [0x2001, ..0x200 | 0xdb8, ..] | [0x3fff, ..0x1000, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

/// Whether an address is one of the open internet's.
pub fn is_public(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => is_public_v4(ip),
        IpAddr::V6(ip) => is_public_v6(ip),
    }
}

pub(crate) fn refusal(host: &str) -> String {
    format!("{host} is a {PRIVATE_ADDRESS}, which this server may not call")
}

/// A literal address never reaches a resolver, so it has to be judged beforehand.
pub(crate) fn check_literal(url: &Url) -> Result<(), String> {
    let host = url.host_str().unwrap_or_default();
    match host.trim_matches(['[', ']']).parse() {
        Ok(ip) if !is_public(ip) => Err(refusal(host)),
        _ => Ok(()),
    }
}

/// With no `url`, only names are called, on the port of HTTPS.
pub(crate) fn guard(builder: ClientBuilder, url: Option<&Url>, may_be_private: bool) -> Result<ClientBuilder, String> {
    let builder = builder.redirect(reqwest::redirect::Policy::none());
    if may_be_private {
        return Ok(http::with_fastest_address(builder, url, false));
    }
    url.map_or(Ok(()), check_literal)?;
    Ok(http::with_public_addresses(builder, url))
}

/// A client for `url` and no other. A name's refusal comes on sending, as the innermost source of the error.
pub fn client(url: &Url, may_be_private: bool) -> Result<reqwest::Client, String> {
    let builder = reqwest::Client::builder()
        .user_agent(concat!("cloudweave/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(CONNECT_PATIENCE);
    let builder = match url.scheme() {
        "https" => builder,
        // This spares reading the system's authorities.
        "http" => builder.tls_certs_only([]),
        _ => return Err("the address has to start with https:// or http://".into()),
    };
    guard(builder, Some(url), may_be_private)?.build().map_err(|error| format!("cannot set up HTTP: {error}"))
}

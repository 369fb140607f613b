//! The guard against addresses in the server's own network. Only loopback servers of the test's own are ever named.

use std::error::Error;

use cloud_adapters::public_net::{client, is_public};
use reqwest::Url;

use crate::mock::{Bucket, Mock, Response, Trick};

#[test]
fn only_addresses_of_the_open_internet_are_public() {
    let closed = "0.0.0.0 0.1.2.3 10.1.2.3 100.64.0.0 100.127.255.255 127.0.0.1 127.255.0.9 169.254.1.1 172.16.0.0 \
        172.31.255.255 192.0.0.8 192.0.2.1 192.168.1.1 198.18.0.1 198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.1 \
        240.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:127.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 \
        100::1 2001:0:808:808::80ff:fffe 2001:0:a00:1::f7f7:f7f7 2001:2::1 2001:db8::1 2002:c0a8:101::1 3fff::1 fc00::1 \
        fd12::1 fe80::1 fec0::1 ff02::1";
    let open = "1.1.1.1 9.255.255.255 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 198.20.0.0 223.255.255.255 \
        ::ffff:8.8.8.8 64:ff9b::8.8.8.8 2001:0:808:808::f7f7:f7f7 2001:4860::1 2002:808:808::1 2606:4700::1";
    for (addresses, wanted) in [(closed, false), (open, true)] {
        for address in addresses.split(' ') {
            assert_eq!(is_public(address.parse().unwrap()), wanted, "{address}");
        }
    }
}

#[tokio::test]
async fn a_private_address_is_refused_however_it_is_spelt() {
    let mock = Mock::start(Bucket::default());
    mock.play(|_, _| Trick::Answer(Response::new(200, "")));
    let at = |host: &str| Url::parse(&mock.endpoint().replace("127.0.0.1", host)).unwrap();
    for literal in ["127.0.0.1", "2130706433", "0x7f.1", "127.0.0.1.", "[::1]", "[::ffff:127.0.0.1]"] {
        assert!(client(&at(literal), false).unwrap_err().contains("private address"), "{literal}");
    }
    let error = client(&at("localhost"), false).unwrap().get(at("localhost")).send().await.unwrap_err();
    let cause = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last().unwrap();
    assert!(cause.to_string().contains("private address"), "{cause}");
    assert_eq!(mock.take_count(), 0);

    for host in ["127.0.0.1", "localhost"] {
        assert_eq!(client(&at(host), true).unwrap().get(at(host)).send().await.unwrap().status(), 200);
    }
    assert!(client(&Url::parse("file:///tmp/a").unwrap(), true).is_err());
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let (mock, other) = (Mock::start(Bucket::default()), Mock::start(Bucket::default()));
    let (url, elsewhere) = (Url::parse(&mock.endpoint()).unwrap(), other.endpoint());
    mock.play(move |_, _| Trick::Answer(Response::new(307, "").with("location", &elsewhere)));
    let status = client(&url, true).unwrap().get(url).send().await.unwrap().status();
    assert_eq!((status.as_u16(), other.take_count()), (307, 0));
}

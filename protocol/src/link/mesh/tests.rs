use std::net::SocketAddr;

use super::*;
use crate::link::{Ask, Authority, Identity, Subject};
use crate::message::{Order, Source, Wanted, Work};
use crate::{Content, SessionId, ShareId, TaskId, Timestamp};

const SHARE: ShareId = ShareId([7; 16]);
const KEY: TicketKey = TicketKey([9; 32]);

/// Answers with as many bytes as the content has.
struct Zeros;

#[async_trait]
impl Peer for Zeros {
    async fn ask(&self, request: Request) -> Result<Response, Fault> {
        Ok(zeros(request.ask.subjects().map(Subject::size).sum()))
    }
}

fn zeros(size: u64) -> Response {
    Response::Chunks(Packed { compressed: false, bytes: vec![0; size as usize] })
}

fn id(number: u8) -> ProxyId {
    ProxyId([number; 16])
}

struct Member {
    number: u8,
    mesh: Arc<Mesh>,
    _service: Arc<dyn Peer>,
}

impl Member {
    fn new(number: u8, identity: Identity) -> Self {
        let endpoint = Endpoint::for_proxy(([127, 0, 0, 1], 0).into(), None).unwrap();
        endpoint.set_identity(identity).unwrap();
        let (mesh, service) =
            (Mesh::start(endpoint.into(), Limits::default(), false), Arc::new(Zeros) as Arc<dyn Peer>);
        mesh.serve(Arc::downgrade(&service));
        mesh.set_key(Some(KEY));
        Self { number, mesh, _service: service }
    }

    fn entry(&self) -> Neighbour {
        Neighbour { id: id(self.number), name: "p".into(), address: self.mesh.endpoint.address().ok(), via: None }
    }

    fn knows(&self, neighbours: &[Neighbour], relays: &[(ProxyId, ProxyId)]) {
        self.mesh.set_directory(Directory { neighbours: neighbours.to_vec(), relays: relays.to_vec() });
    }

    async fn ask(&self, holder: u8, request: Request) -> Result<Response, String> {
        self.mesh.link_to(id(holder)).unwrap().ask(request).await.map_err(|fault| fault.message)
    }

    /// On a connection of its own, which shows what the far end does with whoever dials.
    async fn dial_and_ask(&self, holder: &Member, request: Request) -> Result<Response, Fault> {
        let Neighbour { address, id, .. } = holder.entry();
        self.mesh.endpoint.dial_proxy(address.unwrap(), id).await?.call(&Envelope::Direct(request)).await
    }
}

fn members<const N: usize>(authority: &Authority) -> [Member; N] {
    std::array::from_fn(|number| Member::new(number as u8, authority.issue(id(number as u8)).unwrap()))
}

/// A request to proxy 0, as the control server would have ordered it.
fn ordered(asker: u8, size: u64) -> Request {
    let content = Content { size, ..Content::of(b"") };
    let work = Work::Gather {
        wanted: vec![Wanted { content, sources: vec![Source::new(id(0), None)], basis: None }],
        keep: true,
    };
    let mut order = Order { share: SHARE, proxy: id(asker), session: SessionId(1), task: TaskId(0), work };
    order.issue_tickets(|_| Some(KEY));
    let Work::Gather { wanted, .. } = order.work else { unreachable!() };
    let subject = Subject::at(&wanted[0].sources[0], Some(content));
    Request { share: SHARE, link_rate: 1, ask: Ask::Outline { subject, block: 0 } }
}

/// An address on which nobody answers.
fn silent() -> (std::net::UdpSocket, SocketAddr) {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[tokio::test]
async fn a_stranger_an_unlisted_proxy_and_an_expired_certificate_are_refused() {
    let authority = Authority::generate().unwrap();
    let [holder, listed, unlisted] = members(&authority);
    let (_socket, nowhere) = silent();
    holder.knows(&[Neighbour { address: Some(nowhere), ..listed.entry() }], &[]);
    let real = authority.issue(id(1)).unwrap();
    let forged = Identity { authority: real.authority.clone(), ..Authority::generate().unwrap().issue(id(1)).unwrap() };
    let certificate = authority.certify(id(1), &real.key.public().unwrap(), Timestamp::from_parts(1 << 30, 0)).unwrap();
    for (member, cause) in [
        (Member::new(1, forged), "peer"),
        (Member::new(1, Identity { certificate, ..real }), "expired"),
        (unlisted, "does not list you"),
    ] {
        let refusal = member.dial_and_ask(&holder, ordered(member.number, 3)).await.unwrap_err();
        assert!(refusal.message.contains(cause), "{refusal}");
    }
    assert!(
        listed.mesh.endpoint.dial_proxy(holder.entry().address.unwrap(), id(5)).await.is_err(),
        "it is not the one dialled"
    );
    assert_eq!(listed.dial_and_ask(&holder, ordered(1, 3)).await, Ok(zeros(3)));
}

#[tokio::test]
async fn only_what_was_ordered_is_served() {
    let [holder, taker] = members(&Authority::generate().unwrap());
    holder.knows(&[taker.entry()], &[]);
    taker.knows(&[holder.entry()], &[]);
    let mut other_content = ordered(1, 3);
    let Ask::Outline { subject, .. } = &mut other_content.ask else { unreachable!() };
    subject.content = Some(Content::of(b"abc"));
    let other_share = Request { share: ShareId([8; 16]), ..ordered(1, 3) };
    for request in
        [ordered(2, 3), other_content, other_share, Request { ask: Ask::Bundle(Vec::new()), ..ordered(1, 3) }]
    {
        assert_eq!(taker.ask(0, request).await, Err(not_ordered().message));
    }
    assert_eq!(taker.ask(0, ordered(1, 3)).await, Ok(zeros(3)));
    holder.mesh.set_key(Some(TicketKey([1; 32])));
    assert_eq!(taker.ask(0, ordered(1, 3)).await, Err(not_ordered().message));
}

#[tokio::test]
async fn an_oversized_or_malformed_frame_is_refused_and_the_link_carries_on() {
    let [holder, taker] = members(&Authority::generate().unwrap());
    holder.knows(&[taker.entry()], &[]);
    let channel = taker.mesh.endpoint.dial_proxy(holder.entry().address.unwrap(), id(0)).await.unwrap();
    let refusal =
        async |bytes: Vec<u8>| channel.call::<Response>(&serde_bytes::ByteBuf::from(bytes)).await.unwrap_err();
    assert!(refusal(vec![0; 18 << 20]).await.message.contains("over the limit"));
    assert!(refusal(vec![0xFF; 100]).await.message.contains("malformed"));
    let answer = async |size| channel.call::<Response>(&Envelope::Direct(ordered(1, size))).await;
    assert!(answer(18 << 20).await.unwrap_err().message.contains("over the limit"));
    assert_eq!(answer(1).await, Ok(zeros(1)));
}

#[tokio::test]
async fn a_third_proxy_passes_requests_on_only_when_told_to() {
    let [holder, taker, third] = members(&Authority::generate().unwrap());
    let (_socket, nowhere) = silent();
    let cut_off = |member: &Member| Neighbour { address: Some(nowhere), via: Some(id(2)), ..member.entry() };
    holder.knows(&[cut_off(&taker), third.entry()], &[]);
    taker.knows(&[cut_off(&holder), third.entry()], &[]);
    third.knows(&[holder.entry(), taker.entry()], &[]);
    for (member, other) in [(&taker, 2), (&third, 0)] {
        member.mesh.link(id(other)).unwrap().ways.subscribe().wait_for(|ways| ways.dialled.is_some()).await.unwrap();
    }
    assert_eq!(taker.ask(0, ordered(1, 3)).await, Err(not_ordered().message));
    third.knows(&[holder.entry(), taker.entry()], &[(id(1), id(0))]);
    assert_eq!(taker.ask(0, ordered(1, 3)).await, Ok(zeros(3)));
    assert_eq!(taker.ask(0, ordered(2, 3)).await, Err(not_ordered().message), "the ticket has to be the asker's own");
}

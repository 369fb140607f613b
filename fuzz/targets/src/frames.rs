//! The body of a frame, read as each message that crosses a link. The first byte says which.

use fastrand::Rng;
use protocol::link::{Call, Directive, Envelope, JoinToken, Reply, Response, TicketKey};
use protocol::message::{Outcome, Report, Work};
use protocol::{Fault, RelPath, ShareId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::input::{Input, choices};
use crate::invention::invent;
use crate::names::stays_in_its_root;

struct Kind {
    check: fn(&[u8]),
    sample: fn(&mut Input<'_>) -> Option<Vec<u8>>,
}

const KINDS: [Kind; 7] = [
    Kind { check: call, sample: sample::<Call> },
    Kind { check: |body| drop(decoded::<Result<Reply, Fault>>(body)), sample: sample::<Result<Reply, Fault>> },
    Kind { check: directive, sample: sample::<Directive> },
    Kind { check: report, sample: sample::<(ShareId, Report)> },
    Kind { check: envelope, sample: sample::<Envelope> },
    Kind { check: |body| drop(decoded::<Result<Response, Fault>>(body)), sample: sample::<Result<Response, Fault>> },
    Kind { check: join_token, sample: sample_join_token },
];

pub fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    (input.pick(&KINDS).check)(input.0);
}

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    let kind = rng.usize(..KINDS.len());
    let mut samples = std::iter::repeat_with(|| (KINDS[kind].sample)(&mut Input(&choices(rng)))).take(100);
    let mut body = samples.find_map(|sample| sample).expect("every kind of message can be invented");
    if rng.u8(..3) == 0 {
        Input(&choices(rng)).damage(&mut body);
    }
    [vec![kind as u8], body].concat()
}

fn encoded(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).expect("what was decoded can be encoded")
}

fn sample<T: Serialize + DeserializeOwned>(input: &mut Input<'_>) -> Option<Vec<u8>> {
    let body = encoded(&invent::<T>(input)?);
    assert!(decoded::<T>(&body).is_some(), "a message that can be sent cannot be read");
    Some(body)
}

/// Whatever is accepted holds no more than was sent, means the same when it is passed on, and is refused if cut short.
fn decoded<T: Serialize + DeserializeOwned>(body: &[u8]) -> Option<T> {
    let message: T = postcard::from_bytes(body).ok()?;
    let passed_on = encoded(&message);
    assert!(passed_on.len() <= body.len());
    assert_eq!(postcard::from_bytes::<T>(&passed_on).as_ref().map(encoded), Ok(passed_on.clone()));
    assert!(postcard::from_bytes::<T>(&passed_on[..passed_on.len() - 1]).is_err());
    Some(message)
}

fn call(body: &[u8]) {
    let Some(Call::Heartbeat(beat)) = decoded(body) else { return };
    let clouds = beat.clouds.iter().flat_map(|cloud| [cloud.download, cloud.upload]);
    for usage in clouds.chain(beat.peers.iter().map(|peer| peer.incoming)) {
        assert!(usage.rate().is_none_or(|rate| rate.is_finite() && rate > 0.0), "{usage:?}");
    }
}

fn directive(body: &[u8]) {
    let Some(Directive::Order(mut order)) = decoded(body) else { return };
    let paths: Vec<&RelPath> = match &order.work {
        Work::List { scope, .. } => {
            assert!(scope.paths().windows(2).all(|pair| pair[0] < pair[1] && !pair[1].is_within(&pair[0])));
            scope.paths().iter().inspect(|path| assert!(scope.covers(path))).collect()
        }
        Work::TakeIn { files, .. } => files.iter().map(|file| &file.path).collect(),
        Work::Deliver { steps, .. } | Work::Settle { in_doubt: steps, .. } => {
            steps.iter().flat_map(|step| step.action.origin().into_iter().chain([step.action.path()])).collect()
        }
        _ => Vec::new(),
    };
    assert!(paths.iter().all(|path| stays_in_its_root(path.as_str())), "{paths:?}");
    let len = encoded(&order).len();
    order.issue_tickets(|_| Some(TicketKey([7; 32])));
    assert_eq!(encoded(&order).len(), len, "tickets could take an order over the limit of a frame");
}

fn report(body: &[u8]) {
    let paths = match decoded::<(ShareId, Report)>(body) {
        Some((_, Report::Hint { paths, .. })) => paths,
        Some((_, Report::Done { outcome: Ok(Outcome::Listed { listing, .. }), .. })) => {
            let obstacles = listing.obstacles.into_iter().map(|obstacle| obstacle.path);
            listing.items.into_iter().map(|(path, _)| path).chain(obstacles).collect()
        }
        _ => return,
    };
    assert!(paths.iter().all(|path| stays_in_its_root(path.as_str())), "{paths:?}");
}

fn envelope(body: &[u8]) {
    if let Some(Envelope::Direct(request) | Envelope::PassOn { request, .. } | Envelope::PassedOn { request, .. }) =
        decoded(body)
    {
        let mut files = request.ask.subjects().filter_map(|subject| subject.original.as_ref());
        assert!(files.all(|file| stays_in_its_root(file.path.as_str())), "{request:?}");
    }
}

fn sample_join_token(input: &mut Input<'_>) -> Option<Vec<u8>> {
    Some(JoinToken { authority: invent(input)?, secret: invent(input)? }.to_string().into())
}

fn join_token(body: &[u8]) {
    let text = String::from_utf8_lossy(body);
    if let Ok(token) = text.parse::<JoinToken>() {
        assert_eq!(token.to_string(), text.trim());
    }
}

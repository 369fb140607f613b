//! A proxy that fetches from a peer which lies. It ends with the right bytes or a fault, and recovers once told the truth.

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::link::{Ask, Part, Peer, Request, Response};
use protocol::message::{Source, Wanted};
use protocol::{Fault, ProxyId};

use crate::input::Input;
use crate::invention::invent;
use crate::station::{FILES, FULL_DISK, HOLDER, Image, Station, image_keeping, simulate};

static EARLIER_VERSIONS: LazyLock<Image> = LazyLock::new(|| image_keeping(&[0, 2]));

struct Liar {
    holder: Station,
    /// The choices that are left. With none, it is honest.
    script: Mutex<Vec<u8>>,
}

impl Liar {
    fn choose<T>(&self, choose: impl FnOnce(&mut Input<'_>) -> T) -> T {
        let mut script = self.script.lock();
        let mut input = Input(&script);
        let chosen = choose(&mut input);
        *script = input.0.to_vec();
        chosen
    }
}

/// The true answer to another question passes every check but the last.
fn change_question(ask: &mut Ask, input: &mut Input<'_>) {
    let other = input.pick(&*FILES).content;
    match (ask, input.byte() % 6) {
        (Ask::Bundle(files), 1) => files.iter_mut().for_each(|(subject, _)| subject.content = Some(other)),
        (Ask::Bundle(files), 2) => files.iter_mut().for_each(|(_, basis)| *basis = Some(other)),
        (Ask::Outline { subject, .. } | Ask::Chunks { subject, .. } | Ask::Delta { subject, .. }, 1) => {
            subject.content = Some(other);
        }
        (Ask::Delta { basis, .. }, 2) => *basis = other,
        _ => {}
    }
}

fn rearrange<T: Clone>(list: &mut Vec<T>, input: &mut Input<'_>) {
    let (one, other) = (input.below(list.len()), input.below(list.len()));
    match input.byte() % 4 {
        _ if list.is_empty() => {}
        0 => list.swap(one, other),
        1 => drop(list.remove(one)),
        2 => list.insert(one, list[other].clone()),
        _ => list.resize(usize::from(input.byte()), list[one].clone()),
    }
}

fn change_answer(mut response: Response, input: &mut Input<'_>) -> Option<Response> {
    match (&mut response, input.byte() % 8) {
        (_, 0) => {}
        (_, 1) => return invent(input),
        (Response::Bundle { bytes, .. } | Response::Chunks(bytes), 2..5) => input.damage(&mut bytes.bytes),
        (Response::Outline { chunks, .. }, 2 | 3) => rearrange(chunks, input),
        (Response::Outline { chunks, .. }, 4 | 5) if chunks.len() > 1 => {
            // The sizes still add up to the file's.
            let (from, to) = (input.below(chunks.len()), input.below(chunks.len()));
            let moved = input.number().min(chunks[from].size);
            chunks[from].size -= moved;
            chunks[to].size += moved;
        }
        (Response::Delta { delta, .. }, 2) => input.damage(&mut delta.fresh.bytes),
        (Response::Delta { delta, .. }, 3) => rearrange(&mut delta.parts, input),
        (Response::Delta { delta, .. }, 4) => delta.parts.extend(invent::<Vec<Part>>(input)?),
        (Response::Delta { delta, .. }, 5) => delta.reference = invent(input)?,
        _ => {
            let mut body = postcard::to_stdvec(&response).ok()?;
            input.damage(&mut body);
            return postcard::from_bytes(&body).ok();
        }
    }
    Some(response)
}

#[async_trait]
impl Peer for Liar {
    async fn ask(&self, mut request: Request) -> Result<Response, Fault> {
        self.choose(|input| change_question(&mut request.ask, input));
        let response = self.holder.proxy.ask(request).await?;
        self.choose(|input| change_answer(response, input)).ok_or_else(|| Fault::other("a message is malformed"))
    }
}

pub fn run(bytes: &[u8]) {
    let (mut input, empty) = (Input(bytes), Image::new());
    let (file, has_basis, tries) = (*input.pick(&[1, 3, 3]), input.flag(), 1 + input.below(3));
    let (held, image) = (if has_basis { &*EARLIER_VERSIONS } else { &empty }, &*FULL_DISK);
    simulate(async {
        let liar =
            Arc::new(Liar { holder: Station::start(HOLDER, image, None).await, script: input.0.to_vec().into() });
        let taker = Station::start(ProxyId([9; 16]), held, Some(liar.clone())).await;
        let (sources, basis) = (vec![Source::new(HOLDER, None)], Some(FILES[file - 1].content));
        let wanted = Wanted { content: FILES[file].content, sources, basis };
        for _ in 0..tries {
            let was_fetched = taker.read(wanted.clone()).await.is_ok();
            assert_eq!(taker.read_stored(file).await.is_ok(), was_fetched);
        }
        liar.script.lock().clear();
        // One more try may go on finding that what was noted from a lie is wrong.
        if taker.read(wanted.clone()).await.is_err() {
            taker.read(wanted.clone()).await.expect("a lie does not outlast its liar");
        }
        assert_eq!(taker.read_stored(file - 1).await.is_ok(), has_basis);
        let next = Station::start(ProxyId([8; 16]), &empty, Some(taker.proxy.clone())).await;
        next.read(wanted).await.expect("what was fetched can be passed on");
    });
}

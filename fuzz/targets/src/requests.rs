//! A proxy that is asked for anything. What it answers is true and bounded, and it is none the worse afterwards.

use protocol::link::{Ask, BLOCK_BYTES_MAX, BLOCK_CHUNKS, Packed, Part, Peer, Request, Response, Subject};
use protocol::message::{Source, Wanted};
use protocol::{Content, Digest, ProxyId};

use crate::input::Input;
use crate::invention::invent;
use crate::station::{FILES, FULL_DISK, HOLDER, Image, SHARE, Station, simulate};

const REQUESTS_MAX: usize = 4;

pub fn run(bytes: &[u8]) {
    let (mut input, image) = (Input(bytes), &*FULL_DISK);
    simulate(async {
        let holder = Station::start(HOLDER, image, None).await;
        for _ in 0..=input.below(REQUESTS_MAX) {
            let Some(mut request) = invent::<Request>(&mut input) else { continue };
            aim(&mut request, &holder, &mut input);
            if let Ok(response) = holder.proxy.ask(request.clone()).await {
                check(request, response);
            }
        }
        let taker = Station::start(ProxyId([9; 16]), &Image::new(), Some(holder.proxy.clone())).await;
        for (index, file) in FILES.iter().enumerate() {
            holder.read_stored(index).await.expect("no request takes anything out of history");
            let basis = (index % 2 == 1).then(|| FILES[index - 1].content);
            let wanted = Wanted { content: file.content, sources: vec![Source::new(HOLDER, None)], basis };
            taker.read(wanted).await.expect("no request spoils a later one");
        }
    });
}

/// No fuzzer can guess a digest, so most of the invented ones are replaced by those of real files.
fn aim(request: &mut Request, holder: &Station, input: &mut Input<'_>) {
    let (subjects, bases): (Vec<&mut Subject>, Vec<Option<&mut Content>>) = match &mut request.ask {
        Ask::Bundle(files) => files.iter_mut().map(|(subject, basis)| (subject, basis.as_mut())).unzip(),
        Ask::Delta { subject, basis, .. } => (vec![subject], vec![Some(basis)]),
        Ask::Outline { subject, .. } | Ask::Chunks { subject, .. } | Ask::Range { subject, .. } => {
            (vec![subject], Vec::new())
        }
    };
    // A ticket vouches for a subject, so it is either real or unknown. Nothing vouches for a basis.
    for subject in subjects {
        let (choice, file) = (input.byte() % 8, input.below(FILES.len()));
        subject.content = if choice < 6 { Some(FILES[file].content) } else { subject.content };
        subject.original = if choice % 2 == 0 { Some(holder.originals[file].clone()) } else { subject.original.take() };
    }
    for basis in bases.into_iter().flatten() {
        match (input.pick(&*FILES).content, input.byte() % 4) {
            (real, 0 | 1) => *basis = real,
            (real, 2) => basis.digest = real.digest,
            _ => {}
        }
    }
    if input.byte() < 240 {
        request.share = SHARE;
    }
}

fn bytes_of(content: Content) -> &'static [u8] {
    let known = FILES.iter().find(|file| file.content == content).map(|file| &file.bytes[..]);
    known.or((content.size == 0).then_some(&[])).unwrap_or_else(|| panic!("{content:?} was served, and is not held"))
}

fn unpacked(packed: Packed, reference: &[u8]) -> Vec<u8> {
    if !packed.compressed {
        return packed.bytes;
    }
    let (mut context, mut bytes) = (zstd::zstd_safe::DCtx::create(), Vec::with_capacity(BLOCK_BYTES_MAX));
    context.ref_prefix(reference).and_then(|_| context.decompress(&mut bytes, &packed.bytes)).expect("it unpacks");
    bytes
}

fn check(Request { share, ask, .. }: Request, response: Response) {
    assert_eq!(share, SHARE);
    let whole = |subject: &Subject| bytes_of(subject.content.expect("nothing is being read"));
    match (ask, response) {
        (Ask::Bundle(asked), Response::Bundle { files, bytes }) => {
            assert_eq!(files.len(), asked.len());
            let (mut wanted, mut reference) = (Vec::<u8>::new(), Vec::<u8>::new());
            for ((subject, basis), file) in asked.iter().zip(files).filter(|(_, file)| file.is_ok()) {
                wanted.extend(whole(subject));
                reference.extend(basis.filter(|_| file == Ok(true)).map(bytes_of).unwrap_or_default());
            }
            assert!(unpacked(bytes, &reference) == wanted);
        }
        (Ask::Outline { subject, block } | Ask::Delta { subject, block, .. }, Response::Outline { chunks, .. }) => {
            let mut rest = if block == 0 { whole(&subject) } else { &[] };
            assert!(chunks.iter().all(|chunk| rest.split_off(..chunk.size as usize).map(Content::of) == Some(*chunk)));
            assert!(rest.is_empty());
        }
        (Ask::Chunks { subject, block, wanted }, Response::Chunks(bytes)) => {
            let bytes = unpacked(bytes, &[]);
            assert!(bytes.len() <= if block == 0 && wanted != 0 { whole(&subject).len() } else { 0 });
            assert!(block != 0 || wanted as u32 != u32::MAX || bytes == whole(&subject));
        }
        (Ask::Delta { subject, basis, .. }, Response::Delta { delta, .. }) => {
            let fresh = delta.parts.iter().map(|part| if let Part::Fresh(len) = part { *len as usize } else { 0 });
            let fresh: usize = fresh.sum();
            assert!(delta.parts.len() <= BLOCK_CHUNKS && delta.fresh.bytes.len() <= fresh);
            assert!(fresh <= whole(&subject).len() && !bytes_of(basis).is_empty());
        }
        (Ask::Range { subject, range }, Response::Range { bytes, check }) => {
            let name = subject.original.expect("a range is of a file").path.to_string();
            let file = &FILES[name.parse::<usize>().expect("only the replica's files are served")].bytes;
            let wanted = if range.is_empty() { &[] } else { &file[range.start as usize..range.end as usize] };
            assert!(unpacked(bytes, &[]) == wanted && check == Digest::of(wanted));
        }
        (ask, _) => panic!("an answer of another kind to {ask:?}"),
    }
}

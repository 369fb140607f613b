//! A real proxy on a disk in memory, with a replica of a few known files.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use cloud_adapters::Adapter;
use cloud_adapters::memory::MemoryReplica;
use fastrand::Rng;
use protocol::link::{Peer, Peers};
use protocol::message::{Order, Original, Outcome, Report, Source, Wanted, Work};
use protocol::{
    Capabilities, Content, Fault, NameRules, Open, ProxyId, RelPath, ReplicaId, SessionId, ShareId, TaskId,
};
use proxy::{Disk, MemoryDisk, Proxy, Surroundings};

pub const SHARE: ShareId = ShareId([1; 16]);
pub const HOLDER: ProxyId = ProxyId([2; 16]);
const REPLICA: ReplicaId = ReplicaId([3; 16]);

pub struct File {
    pub bytes: Vec<u8>,
    pub content: Content,
}

/// Two versions of a file that crosses in a bundle, then two of one that crosses in blocks.
pub static FILES: LazyLock<[File; 4]> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(1);
    // Half of it compresses, so that both kinds of record are stored.
    let mut large: Vec<u8> = (0..70_000).map(|_| rng.u8(..)).collect();
    large.extend((0..7000).flat_map(|line| format!("line {line:04}\n").into_bytes()));
    let edited = |bytes: &[u8]| [&bytes[..bytes.len() / 4], b"an edit", &bytes[bytes.len() / 4..]].concat();
    let small = large[69_900..71_000].to_vec();
    [small.clone(), edited(&small), large.clone(), edited(&large)]
        .map(|bytes| File { content: Content::of(&bytes), bytes })
});

/// The files of a disk, by name.
pub type Image = BTreeMap<String, Vec<u8>>;

/// The disk of a proxy that keeps all of [`FILES`] as history.
pub static FULL_DISK: LazyLock<Image> = LazyLock::new(|| image_keeping(&[0, 1, 2, 3]));

pub fn image_keeping(files: &[usize]) -> Image {
    simulate(async {
        let station = Station::start(HOLDER, &Image::new(), None).await;
        let wanted = files.iter().map(|index| station.with_its_original(*index)).collect();
        station.keep(wanted).await.expect("files of the replica can be kept");
        station.stop()
    })
}

/// Runs on a clock that skips every wait, and on which nothing may wait for ever.
pub fn simulate<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let limited = async { tokio::time::timeout(Duration::from_hours(1), work).await };
    runtime.expect("a runtime starts").block_on(limited).expect("the proxy does not hang")
}

struct Link(Option<Arc<dyn Peer>>);

impl Peers for Link {
    fn link_to(&self, _: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        self.0.clone().ok_or_else(|| Fault::other("there is no link"))
    }
}

pub struct Station {
    pub proxy: Arc<Proxy>,
    /// Each of [`FILES`] in the replica.
    pub originals: Vec<Original>,
    id: ProxyId,
    disk: Arc<MemoryDisk>,
}

impl Station {
    pub async fn start(id: ProxyId, image: &Image, peer: Option<Arc<dyn Peer>>) -> Self {
        let disk = Arc::new(MemoryDisk::default());
        for (name, bytes) in image {
            disk.open(name).and_then(|file| file.write_at(0, bytes)).expect("a disk in memory does not fail");
        }
        let replica = MemoryReplica::new(Capabilities {
            moves_folders: true,
            hard_links: false,
            retouches: false,
            revision_follows_content: false,
            announces_changes: false,
            names: NameRules::ANYTHING,
            file_bytes_max: None,
            hazard: None,
        });
        let replicas = Arc::new(BTreeMap::from([(REPLICA, Arc::new(replica.clone()) as Arc<dyn Adapter>)]));
        let (peers, gauges) = (Arc::new(Link(peer)), Arc::default());
        let surroundings = Surroundings { disk: disk.clone(), cache_bytes_max: u64::MAX, replicas, peers, gauges };
        let mut station = Self { proxy: Proxy::new(id, SHARE, surroundings), originals: Vec::new(), id, disk };
        station
            .order(Work::Open { replica: REPLICA, mode: Open::Join, watch: false, is_notified: false })
            .await
            .expect("it opens");
        for (name, file) in ["0", "1", "2", "3"].into_iter().zip(&*FILES) {
            assert!(replica.put(name, &file.bytes));
            let path = RelPath::new(name).expect("a digit is a name");
            let item = replica.stat(&path).await.ok().flatten().and_then(|item| item.file().cloned());
            let revision = item.expect("the file is there").revision;
            station.originals.push(Original { replica: REPLICA, path, revision, size: file.content.size });
        }
        station
    }

    pub fn with_its_original(&self, file: usize) -> Wanted {
        let sources = vec![Source::new(self.id, Some(self.originals[file].clone()))];
        Wanted { content: FILES[file].content, sources, basis: None }
    }

    pub async fn keep(&self, wanted: Vec<Wanted>) -> Result<(), Fault> {
        match self.order(Work::Gather { wanted, keep: true }).await? {
            Outcome::Gathered(kept) => kept.into_iter().collect(),
            other => panic!("{other:?} does not fit the order"),
        }
    }

    pub async fn order(&self, work: Work) -> Result<Outcome, Fault> {
        let (reports, mut inbox) = tokio::sync::mpsc::channel(1);
        self.proxy.start(Order { share: SHARE, proxy: self.id, session: SessionId(1), task: TaskId(1), work }, reports);
        let Some(Report::Done { outcome, .. }) = inbox.recv().await else { panic!("an order ends with its report") };
        // The proxy turns a panic into this fault.
        outcome.inspect_err(|fault| assert!(!fault.message.starts_with("internal error"), "{fault}"))
    }

    /// It may fail, but may never give other bytes than those that were asked for.
    pub async fn read(&self, wanted: Wanted) -> Result<(), Fault> {
        let content = wanted.content;
        let outcome = self.order(Work::Fetch { wanted, read: true }).await?;
        assert!(matches!(outcome, Outcome::Fetched(Some(bytes)) if Content::of(&bytes) == content), "wrong bytes");
        Ok(())
    }

    pub async fn read_stored(&self, file: usize) -> Result<(), Fault> {
        self.read(Wanted { content: FILES[file].content, sources: Vec::new(), basis: None }).await
    }

    pub fn stop(self) -> Image {
        self.proxy.close();
        let read = |name: String| {
            let file = self.disk.open(&name)?;
            let mut bytes = vec![0; file.size()? as usize];
            file.read_at(0, &mut bytes).map(|()| (name, bytes))
        };
        self.disk
            .names()
            .and_then(|names| names.into_iter().map(read).collect())
            .expect("a disk in memory does not fail")
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        self.proxy.close();
    }
}

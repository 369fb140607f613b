//! Real servers and clients for tests. `scripts/test-tools` installs them. A missing one is a panic, never a skip.

use std::fs::File;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::s3::{S3Bucket, S3Location, S3Settings};

const REGION: &str = "us-east-1";
const ACCESS_KEY_ID: &str = "test-key";
const SECRET_KEY: &str = "test-secret";
const START_PATIENCE: Duration = Duration::from_secs(120);
/// Another process can take a port between our choosing it and the server's binding it.
const START_ATTEMPTS: usize = 3;

/// The path of `weed` or `rclone`.
pub fn tool(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("target/test-tools/bin").join(name);
    assert!(path.is_file(), "{} is missing; run scripts/test-tools to install it", path.display());
    path
}

/// A SeaweedFS of its own on loopback, which checks signatures. It ends when this is dropped.
pub struct S3Server {
    /// A shell that kills the server when its input closes, which also happens if this process is killed.
    keeper: Child,
    port: u16,
    folder: TempDir,
}

const KEEPER: &str = r#"exec 3<&0; "$@" </dev/null & server=$!; { read -r _ <&3; kill -9 $server; } & wait $server"#;

impl S3Server {
    pub fn start() -> S3Server {
        let mut log = String::new();
        for _ in 0..START_ATTEMPTS {
            let mut server = S3Server::spawn();
            let started = Instant::now();
            while server.keeper.try_wait().expect("the server can be waited for").is_none() {
                if server.try_create_bucket("rig-warm-up").is_ok() {
                    return server;
                }
                assert!(started.elapsed() < START_PATIENCE, "SeaweedFS takes no writes:\n{}", server.log());
                std::thread::sleep(Duration::from_millis(100));
            }
            log = server.log();
        }
        panic!("SeaweedFS does not start:\n{log}");
    }

    fn spawn() -> S3Server {
        let folder = tempfile::tempdir().expect("a temporary folder can be made");
        let identities = serde_json::json!({"identities": [{
            "name": "tester",
            "credentials": [{"accessKey": ACCESS_KEY_ID, "secretKey": SECRET_KEY}],
            "actions": ["Admin", "Read", "Write", "List", "Tagging"],
        }]});
        std::fs::write(folder.path().join("s3.json"), identities.to_string()).expect("the settings can be written");
        // Each bucket would otherwise take seven volumes at its first write.
        let growth = "[master.volume_growth]\ncopy_1 = 1\n";
        std::fs::write(folder.path().join("master.toml"), growth).expect("the settings can be written");
        let log = File::create(folder.path().join("log")).expect("the log can be made");

        let services = ["s3.port", "master.port", "volume.port", "filer.port"];
        let flags = services.into_iter().flat_map(|flag| [flag.to_owned(), format!("{flag}.grpc")]);
        let ports = Vec::from_iter(std::iter::repeat_with(free_port).take(services.len() * 2));
        let keeper = Command::new("/bin/sh")
            .args(["-c", KEEPER, "sh"])
            .arg(tool("weed"))
            .args(["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"])
            .args(["-master.volumeSizeLimitMB=1024", "-volume.max=1000", "-volume.minFreeSpace=100MiB"])
            .args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-s3.port.lance=0", "-s3.autoCreateBucket=false"])
            .args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"])
            .args(flags.zip(&ports).map(|(flag, port)| format!("-{flag}={port}")))
            .current_dir(folder.path())
            .env_clear()
            .envs([("HOME", folder.path()), ("TMPDIR", folder.path())])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()
            .expect("a shell can be started");
        S3Server { keeper, port: ports[0], folder }
    }

    fn log(&self) -> String {
        let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        log[log.floor_char_boundary(log.len().saturating_sub(4000))..].to_owned()
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn settings(&self) -> S3Settings {
        S3Settings::explicit(&self.endpoint(), REGION, ACCESS_KEY_ID, SECRET_KEY).expect("the settings are valid")
    }

    /// Returns once the bucket takes writes. It blocks, and may be called from async code too.
    pub fn create_bucket(&self, name: &str) {
        self.try_create_bucket(name).unwrap_or_else(|cause| panic!("cannot create {name}: {cause}\n{}", self.log()));
    }

    fn try_create_bucket(&self, name: &str) -> Result<(), String> {
        let bucket = S3Bucket::new(S3Location::parse(&format!("s3://{name}"))?, self.settings())?;
        let create = async {
            bucket
                .send_plainly("PUT", "", "", b"")
                .await
                .or_else(|cause| if cause.contains("BucketAlready") { Ok(Vec::new()) } else { Err(cause) })?;
            bucket.send_plainly("PUT", "warm-up", "", b"bytes").await?;
            bucket.send_plainly("DELETE", "warm-up", "", b"").await.map(drop)
        };
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime starts");
        std::thread::scope(|scope| scope.spawn(|| runtime().block_on(create)).join().expect("no request panics"))
    }

    /// Points Cloudweave, the AWS tools and rclone's `:s3:` remote at this server, and at nothing else.
    ///
    /// rclone also needs `AWS_CA_BUNDLE` to be removed or, as here, empty.
    pub fn environment(&self) -> Vec<(String, String)> {
        let (endpoint, nowhere) = (self.endpoint(), self.folder.path().join("absent").display().to_string());
        let variables = [
            ("AWS_ENDPOINT_URL", endpoint.as_str()),
            ("AWS_ENDPOINT_URL_S3", &endpoint),
            ("AWS_REGION", REGION),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
            ("AWS_SESSION_TOKEN", ""),
            ("AWS_PROFILE", ""),
            ("AWS_CA_BUNDLE", ""),
            ("AWS_CONFIG_FILE", &nowhere),
            ("AWS_SHARED_CREDENTIALS_FILE", &nowhere),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("NO_PROXY", "127.0.0.1"),
            ("RCLONE_CONFIG", "/dev/null"),
            ("RCLONE_S3_PROVIDER", "SeaweedFS"),
            ("RCLONE_S3_ENDPOINT", &endpoint),
            ("RCLONE_S3_ACCESS_KEY_ID", ACCESS_KEY_ID),
            ("RCLONE_S3_SECRET_ACCESS_KEY", SECRET_KEY),
            ("RCLONE_S3_NO_CHECK_BUCKET", "true"),
        ];
        variables.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        // Waiting closes the keeper's input first.
        self.keeper.wait().ok();
    }
}

/// A port of loopback that is free, as is the next. None is given twice, since a server that is starting or restarting
/// does not hold its own. The range is below what the kernel gives out, and above what browsers refuse.
pub fn free_port() -> u16 {
    const PAIRS: u16 = 10_000;
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(..PAIRS).into());
    let is_free =
        |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok() && UdpSocket::bind(("127.0.0.1", port)).is_ok();
    let mut candidates = (0..PAIRS).map(|_| 12_000 + 2 * (NEXT.fetch_add(1, Ordering::Relaxed) % PAIRS));
    candidates.find(|port| is_free(*port) && is_free(port + 1)).expect("there are no free ports on loopback")
}

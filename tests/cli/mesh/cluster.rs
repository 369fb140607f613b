//! A server and its proxies as real processes on loopback.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use cloud_adapters::rig::free_port;
use serde_json::Value;

use super::cable::{self, Network};
use crate::workbench::{CONFIG, Ran, Running, Workbench};

pub struct Cluster {
    /// By name. The server is `server`.
    processes: BTreeMap<String, Running>,
    commands: BTreeMap<String, Vec<String>>,
    ports: BTreeMap<String, u16>,
    network: Arc<Mutex<Network>>,
    pub bench: Workbench,
}

impl Cluster {
    /// `settings` go in the `[server]` table.
    pub fn start(bench: Workbench, settings: &str, flags: &[&str]) -> Self {
        bench.put(CONFIG, format!("{}\n[server]\nproxy_timeout = '5s'\n{settings}\n", bench.text(CONFIG)));
        let (processes, commands, ports, network) = Default::default();
        let mut cluster = Self { processes, commands, ports, network, bench };
        cluster.ports.insert("server".into(), free_port());
        cluster.launch("server", &[&["server", "--listen", &cluster.address("server")], flags].concat());
        cluster
    }

    pub fn with_proxies(names: &[&str]) -> Self {
        let mut cluster = Self::start(Workbench::new(), "", &["--no-proxy"]);
        names.iter().for_each(|name| cluster.join(name, &[], &[]));
        cluster
    }

    pub fn address(&self, name: &str) -> String {
        format!("127.0.0.1:{}", self.ports[name])
    }

    fn launch(&mut self, name: &str, command: &[&str]) {
        self.commands.insert(name.into(), command.iter().map(ToString::to_string).collect());
        self.revive(name);
    }

    /// Runs the very command with which it was first started.
    pub fn revive(&mut self, name: &str) {
        let command: Vec<&str> = self.commands[name].iter().map(String::as_str).collect();
        self.processes.insert(name.into(), self.bench.start(&command));
        self.bench.eventually(&format!("{name} to connect"), || match name {
            "server" => self.bench.run(&["proxies"]).code == Some(0),
            _ => self.proxy(name)["address"].is_string(),
        });
    }

    pub fn token(&self, flags: &[&str]) -> String {
        self.ask(&[&["proxies", "token"], flags].concat()).out.trim().into()
    }

    /// The proxy may use the folder of its own name. All that it exchanges with other proxies passes the cables.
    pub fn join(&mut self, name: &str, token_flags: &[&str], flags: &[&str]) {
        let token = self.token(&[&["--name", name], token_flags].concat());
        self.ports.insert(name.into(), free_port());
        let (server, listen, state) =
            (format!("cloudweave://{}", self.address("server")), self.address(name), format!("{name}-state"));
        let cable = cable::lay(&self.network, listen.parse::<SocketAddr>().unwrap()).to_string();
        std::fs::create_dir_all(self.bench.path(name)).unwrap();
        let joining = ["proxy", "--join", &server, "--token", &token, "--state", &state, "--allow-folder", name];
        self.launch(name, &[&joining[..], &["--listen", &listen, "--advertise", &cable], flags].concat());
    }

    pub fn kill(&mut self, name: &str) {
        self.processes.remove(name).unwrap();
    }

    pub fn signal(&self, name: &str, signal: &str) {
        self.bench.shell(&format!("kill -{signal} {}", self.processes[name].0.id()));
    }

    pub fn exit_status(&mut self, name: &str) -> Option<i32> {
        let process = Mutex::new(self.processes.remove(name).unwrap());
        let ended = || process.lock().unwrap().0.try_wait().unwrap();
        self.bench.eventually(&format!("{name} to end"), || ended().is_some());
        ended().unwrap().code()
    }

    #[track_caller]
    pub fn ask(&self, command: &[&str]) -> Ran {
        self.bench.run(command).exits(0)
    }

    pub fn network(&self) -> MutexGuard<'_, Network> {
        self.network.lock().unwrap()
    }

    pub fn cut_between(&self, names: [&str; 2]) {
        let mut ports = names.map(|name| self.ports[name]);
        ports.sort();
        self.network().cut_between.insert(ports);
    }

    pub fn listed(&self, list: &str) -> Vec<Value> {
        self.ask(&["proxies", "--json"]).json()[list].as_array().unwrap().clone()
    }

    pub fn proxy(&self, name: &str) -> Value {
        self.listed("proxies").into_iter().find(|proxy| proxy["name"] == name).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_state(&self, name: &str, state: &str) {
        self.bench.eventually(&format!("{name} to be {state}"), || self.proxy(name)["state"] == state);
    }

    /// Until then, the links' first measurements are still crossing.
    pub fn await_links(&self) {
        let count = self.listed("proxies").len();
        let measured =
            || self.listed("links").iter().filter(|link| link["bytes_carried"].as_u64() >= Some(2 << 20)).count();
        self.bench.eventually("the links to be measured", || measured() == count * (count - 1));
    }

    pub fn folder_at(&self, proxy: &str, within: &str) -> String {
        format!("proxy://{proxy}{}/{within}", self.bench.path(proxy).canonicalize().unwrap().display())
    }

    /// A share of the folders `PROXY/paper`.
    pub fn share_between(&self, proxies: &[&str]) {
        let folders: Vec<String> = proxies.iter().map(|proxy| self.folder_at(proxy, "paper")).collect();
        self.share(&Vec::from_iter(folders.iter().map(String::as_str)));
    }

    pub fn share(&self, replicas: &[&str]) {
        self.ask(&[&["shares", "add", "paper"], replicas].concat());
        self.await_in_step();
    }

    pub fn status(&self) -> Value {
        self.ask(&["status", "--json"]).json()
    }

    pub fn home(&self, replica: usize) -> String {
        self.status()["replicas"][replica]["proxy"].as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn await_in_step(&self) {
        self.bench.eventually("the share to be in step", || self.status()["in_step"] == true);
    }

    /// The file appears whole, so that no part of it is synced as a version.
    pub fn save(&self, path: &str, bytes: impl AsRef<[u8]>) {
        self.bench.put("saving", bytes);
        std::fs::rename(self.bench.path("saving"), self.bench.path(path)).unwrap();
    }

    #[track_caller]
    pub fn await_file(&self, path: &str, bytes: impl AsRef<[u8]>) {
        self.bench.eventually(path, || std::fs::read(self.bench.path(path)).is_ok_and(|found| found == bytes.as_ref()));
    }
}

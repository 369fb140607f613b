//! Changes made through Dropbox's own apps, including those that the API cannot make.

use bytes::Bytes;

use super::Dropbox;
use super::account::{Account, HOME};
use super::item::{Content, File, Nature, Share};
use super::names::{below, depth, fold, is_inside};
use crate::Snapshot;
use crate::emulators::Outsider;
use crate::emulators::wire::{Request, Response};

fn at_home(path: &str) -> String {
    format!("{HOME}{}", path.trim_end_matches('/'))
}

fn put(account: &mut Account, path: &str, bytes: Bytes, nature: Nature) -> bool {
    let file = File { nature, ..account.new_file(Content::new(bytes), None) };
    account.write(&at_home(path), file, true).is_ok()
}

fn share(account: &mut Account, path: &str, read_only: bool) -> bool {
    let key = fold(&at_home(path));
    let nests = account.share_above(&key).is_some() || account.inside(&key).any(|(_, item)| item.share.is_some());
    let namespace = (3000 + account.journal.len() as u64 + (u64::from(account.user().mark) << 24)).to_string();
    let may_be_shared = !nests && depth(&key) > 1;
    let Some(folder) = account.items.get_mut(&key).filter(|item| may_be_shared && item.file.is_none()) else {
        return false;
    };
    folder.share = Some(Share { namespace, read_only });
    let path = folder.path.clone();
    account.announce_anew(&key, &path);
    true
}

impl Dropbox {
    /// `POST /_seed/KIND?path=PATH`, with a file's content or a link's target as the body.
    pub(super) fn seed(&self, kind: &str, request: &Request) -> Response {
        let Some(path) = request.param("path").filter(|path| path.starts_with('/')) else {
            return Response::text(400, "give ?path=/PATH");
        };
        let (body, target) = (request.body.clone(), || String::from_utf8_lossy(&request.body).into_owned());
        let done = self.change(|state| match kind {
            "paper" => Some(put(&mut state.account, path, body, Nature::Paper)),
            "restricted" => Some(put(&mut state.account, path, body, Nature::Restricted)),
            "locked" => Some(put(&mut state.account, path, body, Nature::Locked)),
            "symlink" => Some(put(&mut state.account, path, Bytes::new(), Nature::Symlink(target()))),
            "share" | "read_only_share" => Some(share(&mut state.account, path, kind != "share")),
            _ => None,
        });
        match done {
            Some(true) => Response::empty(204),
            Some(false) => Response::text(409, "that cannot be made there"),
            None => Response::text(404, "seed one of paper, restricted, locked, symlink, share, read_only_share"),
        }
    }
}

impl Outsider for Dropbox {
    fn put(&self, path: &str, bytes: &[u8]) -> bool {
        let nature = if path.ends_with(".paper") { Nature::Paper } else { Nature::Plain };
        self.change(|state| put(&mut state.account, path, Bytes::copy_from_slice(bytes), nature))
    }

    fn make_folder(&self, path: &str) -> bool {
        self.change(|state| state.account.make_folder(&at_home(path)).is_ok())
    }

    fn rename(&self, from: &str, to: &str) -> bool {
        let (from, to) = (fold(&at_home(from)), at_home(to));
        self.change(|state| {
            let account = &mut state.account;
            let has_room = fold(&to) == from || account.check_free(&to).is_ok() && !is_inside(&fold(&to), &from);
            let is_possible = has_room && depth(&from) > 1 && account.items.contains_key(&from);
            if is_possible {
                account.relocate(&from, &to);
            }
            is_possible
        })
    }

    fn remove(&self, path: &str) -> bool {
        let key = fold(&at_home(path));
        depth(&key) > 1 && self.change(|state| state.account.remove(&key).is_some())
    }

    fn snapshot(&self, folder: &str) -> Snapshot {
        let (key, state) = (fold(&at_home(folder)), self.state.lock());
        let entries = state.account.inside(&key).map(|(_, item)| {
            let path = below(&state.account.true_path(&item.path), depth(&key)).trim_start_matches('/').to_string();
            (path, item.file.as_ref().map(|file| file.content.bytes.to_vec()))
        });
        entries.collect()
    }
}

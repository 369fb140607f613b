//! The conditions under which uploaded content becomes a file.

use super::account::Account;
use super::item::{Content, Item, Nature};
use super::json::{Answer, Arguments, Failure};
use super::names::{annotated, fold};
use super::view::View;

#[derive(PartialEq, Eq)]
enum Mode<'a> {
    Add,
    Overwrite,
    Update(&'a str),
}

pub struct Commit<'a> {
    /// `None` if the argument names no place.
    path: Option<String>,
    mode: Mode<'a>,
    autorename: bool,
    strict: bool,
    client_modified: Option<&'a str>,
}

impl<'a> Commit<'a> {
    pub fn new(view: &View, arguments: Arguments<'a>) -> Answer<Self> {
        let path = match view.resolve(arguments.text("path")?, "write") {
            Err(Failure::Refused(..)) => None,
            path => Some(path?),
        };
        let mode = match arguments.tag("mode", &["add", "overwrite", "update"])? {
            "add" => Mode::Add,
            "overwrite" => Mode::Overwrite,
            _ => Mode::Update(arguments.inner("mode")?.rev("update")?),
        };
        arguments.flag("mute", false)?;
        Ok(Self {
            path,
            mode,
            autorename: arguments.flag("autorename", false)?,
            strict: arguments.flag("strict_conflict", false)?,
            client_modified: arguments.optional_time("client_modified")?,
        })
    }

    /// Whether anything has to be written, or the conflict.
    fn judge(&self, account: &Account, there: Option<&Item>, content: &Content) -> Result<bool, &'static str> {
        let Some(there) = there else {
            return if self.strict && matches!(self.mode, Mode::Update(_)) { Err("conflict/file") } else { Ok(true) };
        };
        let file = there.file.as_ref().ok_or("conflict/folder")?;
        let may_replace =
            file.nature != Nature::Paper && (self.mode == Mode::Overwrite || self.mode == Mode::Update(&file.rev));
        if file.content.hash != content.hash {
            return if may_replace { Ok(true) } else { Err("conflict/file") };
        }
        match self.strict && !(may_replace && account.is("identical_update", "accepted")) {
            true => Err("conflict/file"),
            false => Ok(account.is("identical_rewrite", "new_rev")),
        }
    }

    /// The error is a `WriteError`.
    pub fn apply(&self, account: &mut Account, content: Content) -> Result<Item, &'static str> {
        let mut path = self.path.clone().ok_or("malformed_path")?;
        account.check_place(&path)?;
        account.check_permission(&fold(&path))?;
        if account.strikes("contention_every") {
            return Err("too_many_write_operations");
        }
        let there = account.items.get(&fold(&path));
        match (self.judge(account, there, &content), there) {
            (Ok(false), Some(there)) => return Ok(there.clone()),
            (Ok(_), _) => {}
            (Err(conflict), _) if !self.autorename => return Err(conflict),
            (Err(_), _) if self.mode == Mode::Add => path = account.free_path(&path),
            (Err(_), _) => path = account.free_path(&annotated(&path, "conflicted copy")),
        }
        let (file, echoes) = (account.new_file(content, self.client_modified), account.is("feed_echoes", "yes"));
        account.write(&path, file, echoes)
    }
}

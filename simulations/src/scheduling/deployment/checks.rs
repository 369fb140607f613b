//! From a topology file to a deployment on which every update can be delivered.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Display;
use std::ops::RangeInclusive;

use control_server::FleetSettings;
use toml::Spanned;

use super::file::{CloudEntry, File, GroupEntry, LinkEntry, Mistake, REQUESTS_AT_ONCE, Setting};
use super::{Cloud, Deployment, End, Group, PROXIES_MAX, ProxyCount, REPLICAS_MAX, Wire, bytes_per_second};
use crate::scheduling::SECONDS_MAX;

/// Bytes a second: what the product assumes of a proxy that has not reported.
const CALCULATION_RATE: f64 = 3e8;
const PRICES: RangeInclusive<f64> = 0.0..=1e9;

fn mistake<T>(at: &Spanned<T>, cause: String) -> Mistake {
    Mistake(Some(at.span().start), cause)
}

fn within<T>(setting: &Setting<T>, name: &str, range: RangeInclusive<T>, default: T) -> Result<T, Mistake>
where
    T: Copy + PartialOrd + Display,
{
    match setting {
        None => Ok(default),
        Some(value) if range.contains(value.get_ref()) => Ok(*value.get_ref()),
        Some(value) => Err(mistake(value, format!("{name} has to be from {} to {}", range.start(), range.end()))),
    }
}

fn rate(mbps: &Spanned<f64>) -> Result<f64, Mistake> {
    bytes_per_second(*mbps.get_ref()).map_err(|cause| mistake(mbps, cause))
}

impl CloudEntry {
    fn check(&self) -> Result<Cloud, Mistake> {
        Ok(Cloud {
            name: self.name.get_ref().clone(),
            replicas: within(&self.replicas, "replicas", 1..=REPLICAS_MAX, 1)?,
            users: self.users.as_ref().map(|users| users.iter().map(|user| user.get_ref().trim().into()).collect()),
            requests_at_once: within(&self.requests_at_once, "requests_at_once", 1..=256, REQUESTS_AT_ONCE)?,
            price_per_request: within(&self.price_per_1000_requests, "a price", PRICES, 0.0)? / 1e3,
        })
    }
}

impl GroupEntry {
    fn check(&self) -> Result<Group, Mistake> {
        let standby = within(&self.standby, "standby", 0..=PROXIES_MAX, 0)?;
        Ok(Group {
            name: self.name.get_ref().clone(),
            serving: within(&self.count, "count", usize::from(standby == 0)..=PROXIES_MAX, 1)?,
            standby,
            calculation: self.calculation_mbps.as_ref().map_or(Ok(CALCULATION_RATE), rate)?,
            price_per_second: within(&self.price_per_hour, "a price", PRICES, 0.0)? / 3600.0,
        })
    }
}

impl LinkEntry {
    /// From the first end to the second, or back.
    fn wire(&self, is_back: bool) -> Result<Wire, Mistake> {
        let pick = |out: &Spanned<f64>, back: &Setting<f64>| back.clone().filter(|_| is_back).unwrap_or(out.clone());
        let mut changes: Vec<(f64, f64)> = Vec::new();
        for (index, change) in self.changes.iter().enumerate() {
            let time = within(&Some(change.at_s.clone()), "at_s", 0.0..=SECONDS_MAX, 0.0)?.abs();
            if changes.last().is_some_and(|(before, _)| *before >= time) {
                return Err(mistake(&change.at_s, "changes have to be in the order of their times".into()));
            }
            let mbps = pick(&change.mbps, &change.mbps_back);
            let is_cut = *mbps.get_ref() == 0.0;
            if is_cut && index + 1 == self.changes.len() {
                return Err(mistake(&mbps, "the link never comes back; add a later change with a rate".into()));
            }
            changes.push((time, if is_cut { 0.0 } else { rate(&mbps)? }));
        }
        let price =
            if is_back && self.price_per_gb_back.is_some() { &self.price_per_gb_back } else { &self.price_per_gb };
        Ok(Wire {
            rate: rate(&pick(&self.mbps, &self.mbps_back))?,
            delay: within(&self.round_trip_ms, "round_trip_ms", 0.0..=60_000.0, 0.0)? / 2e3,
            changes,
            price_per_byte: within(price, "a price", PRICES, 0.0)? / 1e9,
        })
    }
}

impl File {
    pub(super) fn check(&self) -> Result<Deployment, Mistake> {
        let ends = self.ends()?;
        let end = |name: &Spanned<String>| {
            let known = || Vec::from_iter(ends.keys().copied()).join(", ");
            let unknown = || mistake(name, format!("no cloud or proxy is called `{name}`; the names are {}", known()));
            ends.get(name.get_ref().as_str()).copied().ok_or_else(unknown)
        };
        let mut wires = HashMap::new();
        for link in &self.links {
            let refuse = |cause: &str| Err(mistake(&link.between, cause.into()));
            let [one, other] = &link.between.get_ref()[..] else { return refuse("`between` takes two names") };
            let (one, other) = (end(one)?, end(other)?);
            if matches!((one, other), (End::Cloud(_), End::Cloud(_))) {
                return refuse("clouds are linked only to proxies");
            }
            if wires.insert((other, one), link.wire(true)?).is_some() {
                return refuse("these two are linked already");
            }
            wires.insert((one, other), link.wire(false)?);
        }
        let server = match &self.server {
            Some(name) => match end(name)? {
                End::Group(group) => group,
                End::Cloud(_) => return Err(mistake(name, "`server` names a proxy, not a cloud".into())),
            },
            None => 0,
        };
        let patience = FleetSettings::default().standby_patience.as_secs_f64();
        let deployment = Deployment {
            clouds: self.clouds.iter().map(CloudEntry::check).collect::<Result<_, _>>()?,
            groups: self.proxies.iter().map(GroupEntry::check).collect::<Result<_, _>>()?,
            wires,
            server,
            ratio_new: within(&self.ratio_new, "ratio_new", 0.0..=1.0, 1.0)?,
            ratio_changed: within(&self.ratio_changed, "ratio_changed", 0.0..=1.0, 1.0)?,
            standby_start: within(&self.standby_start_s, "standby_start_s", 0.0..=3600.0, 0.0)?,
            standby_patience: within(&self.standby_patience_s, "standby_patience_s", 0.0..=3600.0, patience)?,
        };
        deployment.proxies(ProxyCount::Adaptive).map_err(|cause| Mistake(None, cause))?;
        match deployment.clouds.iter().map(|cloud| cloud.replicas).sum::<usize>() {
            2..=REPLICAS_MAX => self.check_users().and(self.check_ways(&deployment)).map(|()| deployment),
            all => Err(Mistake(None, format!("a share needs 2 to {REPLICAS_MAX} replicas, and the clouds have {all}"))),
        }
    }

    fn ends(&self) -> Result<BTreeMap<&str, End>, Mistake> {
        let clouds = self.clouds.iter().enumerate().map(|(index, cloud)| (&cloud.name, End::Cloud(index)));
        let groups = self.proxies.iter().enumerate().map(|(index, group)| (&group.name, End::Group(index)));
        let mut ends = BTreeMap::new();
        for (name, end) in clouds.chain(groups) {
            if ends.insert(name.get_ref().as_str(), end).is_some() {
                return Err(mistake(name, format!("the name `{name}` is used twice")));
            }
        }
        Ok(ends)
    }

    fn check_users(&self) -> Result<(), Mistake> {
        let mut met = HashSet::new();
        let mut users = self.clouds.iter().flat_map(|cloud| cloud.users.iter().flatten());
        let twice = users.find(|user| !met.insert(user.get_ref().trim()));
        twice.map_or(Ok(()), |user| Err(mistake(user, format!("the user `{user}` is listed twice"))))
    }

    fn check_ways(&self, deployment: &Deployment) -> Result<(), Mistake> {
        let is_linked = |end, group| deployment.wires.contains_key(&(end, End::Group(group)));
        for (index, CloudEntry { name, .. }) in self.clouds.iter().enumerate() {
            let serves = |(number, group): (usize, &Group)| group.serving > 0 && is_linked(End::Cloud(index), number);
            if !deployment.groups.iter().enumerate().any(serves) {
                return Err(mistake(name, format!("no link joins `{name}` to a proxy that is not a standby")));
            }
        }
        for (index, GroupEntry { name, .. }) in self.proxies.iter().enumerate() {
            if let Some(other) = (0..index).find(|other| !is_linked(End::Group(index), *other)) {
                return Err(mistake(name, format!("no link joins `{name}` and `{}`", self.proxies[other].name)));
            }
        }
        Ok(())
    }
}

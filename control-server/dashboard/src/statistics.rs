//! Counts what the shares do, and remembers the last day of it for the plots.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use control_server::{Event, ProblemKind};
use parking_lot::Mutex;
use protocol::{Action, ShareId, Timestamp};
use serde::Serialize;
use serde_json::json;
use tokio::sync::mpsc;
use utoipa::ToSchema;

use crate::alerts::Alert;
use crate::metrics::Metrics;
use crate::portal::Portal;
use crate::refusal::without_commands;

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
pub const SPAN_MAX: Duration = Duration::from_hours(24);
const POINTS: u32 = 60;
const ALERTS_WAITING_MAX: usize = 10_000;

/// What happened in some stretch of time.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct Figures {
    pub deliveries: u64,
    /// Summed over the deliveries.
    pub delay_seconds: f64,
    pub longest_delay_seconds: f64,
    pub delivered_bytes: u64,
    /// What sending each file whole from proxy to proxy would have taken.
    pub forwarded_bytes: u64,
    /// What really crossed for those files.
    pub link_bytes: u64,
    /// Simultaneous edits that were merged with no conflict.
    pub merges: u64,
    pub conflicts: u64,
}

#[derive(Serialize, ToSchema)]
pub struct Statistics {
    /// When the first point starts.
    pub start: String,
    pub step_seconds: u64,
    /// Oldest first. `null` is from before the server started.
    pub points: Vec<Option<Figures>>,
    pub total: Figures,
}

#[derive(Default)]
struct Series {
    present: Figures,
    samples: VecDeque<(Timestamp, Figures)>,
    /// The proxies' own sums at the last sample.
    sums: [u64; 2],
}

/// Every share's events are told to it.
pub struct Observer {
    pub(crate) metrics: Metrics,
    pub(crate) alerts: tokio::sync::Mutex<mpsc::Receiver<Alert>>,
    outbox: mpsc::Sender<Alert>,
    series: Mutex<Series>,
    /// How often each replica has been throttled, by its share and name.
    throttlings: Mutex<BTreeMap<(ShareId, String), u64>>,
}

impl Figures {
    fn add(&mut self, more: &Figures) {
        self.deliveries += more.deliveries;
        self.delay_seconds += more.delay_seconds;
        self.longest_delay_seconds = self.longest_delay_seconds.max(more.longest_delay_seconds);
        self.delivered_bytes += more.delivered_bytes;
        self.forwarded_bytes += more.forwarded_bytes;
        self.link_bytes += more.link_bytes;
        self.merges += more.merges;
        self.conflicts += more.conflicts;
    }

    pub fn mean_delay_seconds(&self) -> Option<f64> {
        (self.deliveries > 0).then(|| self.delay_seconds / self.deliveries as f64)
    }
}

impl Default for Observer {
    fn default() -> Self {
        let (outbox, alerts) = mpsc::channel(ALERTS_WAITING_MAX);
        let (metrics, series, throttlings) = Default::default();
        Self { metrics, alerts: alerts.into(), outbox, series, throttlings }
    }
}

impl Observer {
    pub fn record(&self, share: ShareId, event: &Event) {
        let mut figures = Figures::default();
        match event {
            Event::Delivered { action, waited, .. } => {
                let size = if let Action::Write { content, .. } = action { content.size } else { 0 };
                let delay = waited.as_secs_f64();
                self.metrics.delay.observe(delay);
                (figures.deliveries, figures.delay_seconds, figures.longest_delay_seconds) = (1, delay, delay);
                figures.delivered_bytes = size;
            }
            Event::Merged { .. } => figures.merges = 1,
            Event::Conflict(conflict) if conflict.needs_person() => {
                figures.conflicts = 1;
                let details = json!({ "path": conflict.path, "kind": conflict.kind, "author": conflict.author });
                self.alert(Alert { share, kind: "conflict", details });
            }
            Event::Conflict(_) | Event::Lease { .. } => {}
            Event::Trouble { replica, problem } => match problem.kind {
                _ if problem.path.is_some() => {}
                ProblemKind::Throttled => {
                    self.metrics.throttlings.inc();
                    *self.throttlings.lock().entry((share, replica.clone())).or_default() += 1;
                }
                reason @ (ProblemKind::DeletesHeld
                | ProblemKind::RootLost
                | ProblemKind::Misconfigured
                | ProblemKind::Full
                | ProblemKind::Unsafe) => self.alert_pause(share, replica, reason, without_commands(&problem.cause)),
                _ => {}
            },
        }
        self.count(&figures);
    }

    fn count(&self, figures: &Figures) {
        self.metrics.delivered_bytes.inc_by(figures.delivered_bytes);
        self.metrics.forwarded_bytes.inc_by(figures.forwarded_bytes);
        self.metrics.link_bytes.inc_by(figures.link_bytes);
        self.metrics.merges.inc_by(figures.merges);
        self.metrics.conflicts.inc_by(figures.conflicts);
        self.series.lock().present.add(figures);
    }

    pub(crate) fn alert_pause(&self, share: ShareId, replica: &str, reason: ProblemKind, cause: &str) {
        self.alert(Alert {
            share,
            kind: "pause",
            details: json!({ "replica": replica, "reason": reason, "cause": cause }),
        });
    }

    fn alert(&self, alert: Alert) {
        if self.outbox.try_send(alert).is_err() {
            self.metrics.alerts.with_label_values(&["dropped"]).inc();
        }
    }

    pub(crate) fn throttlings(&self, share: ShareId, replica: &str) -> u64 {
        self.throttlings.lock().get(&(share, replica.into())).copied().unwrap_or(0)
    }

    pub(crate) fn statistics(&self, span: Duration, now: Timestamp) -> Statistics {
        let step = Duration::from_secs((span / POINTS).max(SAMPLE_INTERVAL).as_secs());
        // Points keep their bounds as time goes on, so that a plot moves without changing shape.
        let end = Timestamp::from_parts(now.parts().0 / step.as_secs() as i64 * step.as_secs() as i64, 0) + step;
        let (start, mut points, mut total) = (end - step * POINTS, vec![None; POINTS as usize], Figures::default());
        for (at, figures) in self.series.lock().samples.iter().filter(|(at, _)| (start..end).contains(at)) {
            let point: &mut Option<Figures> = &mut points[(at.since(start).as_secs() / step.as_secs()) as usize];
            point.get_or_insert_default().add(figures);
            total.add(figures);
        }
        Statistics { start: start.to_string(), step_seconds: step.as_secs(), points, total }
    }
}

impl Portal {
    pub(crate) fn sample(&self) {
        let (observer, now, fleet) = (&self.observer, crate::now(), self.host.fleet());
        let sums = [fleet.content_bytes, fleet.crossed_bytes];
        let before = std::mem::replace(&mut observer.series.lock().sums, sums);
        let [forwarded_bytes, link_bytes] = [0, 1].map(|which| sums[which].saturating_sub(before[which]));
        observer.count(&Figures { forwarded_bytes, link_bytes, ..Figures::default() });
        let series = &mut *observer.series.lock();
        series.samples.push_back((now, std::mem::take(&mut series.present)));
        while series.samples.pop_front_if(|(at, _)| now.since(*at) > SPAN_MAX).is_some() {}
    }
}

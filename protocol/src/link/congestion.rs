//! A congestion window that follows the measured delivery rate, after the idea of BBR.
//!
//! A loss-based window collapses on a long link with a little random loss. quinn's own BBR never lowers its estimate,
//! and so keeps the queue full, where a small edit has to wait. This keeps about half a round trip queued.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

const INITIAL_WINDOW: u64 = 64 << 10;
const WINDOW_MIN: u64 = 16 << 10;
const STARTUP_GAIN: f64 = 2.5;
const CRUISING_GAIN: f64 = 1.5;
const DRAINING_GAIN: f64 = 0.8;
/// Covers late acknowledgements and a busy processor, which on a short link outweigh the round trip.
const SLACK: Duration = Duration::from_millis(4);
/// The best rate of this many round trips counts.
const RATE_ROUNDS: usize = 10;
/// The queue is drained this often, to see the round trip without it.
const DELAY_MEMORY: Duration = Duration::from_secs(10);
const DRAINING_ROUNDS: u8 = 3;
/// More loss than this in one round trip is taken to be of our own making.
const LOSS_TOLERATED: f64 = 0.08;

pub(super) struct RateWindows;

impl ControllerFactory for RateWindows {
    fn build(self: Arc<Self>, now: Instant, _mtu: u16) -> Box<dyn Controller> {
        Box::new(RateWindow::new(now))
    }
}

#[derive(Clone, Copy, Default)]
struct Round {
    best_rate: f64,
    delivered: u64,
    lost: u64,
    /// There was more to send than the window allowed, so the rate is the link's and not the sender's.
    was_full: bool,
}

#[derive(Clone)]
struct RateWindow {
    delivered: u64,
    /// The bytes delivered by each time, back to when the oldest packet in flight was sent.
    deliveries: VecDeque<(Instant, u64)>,
    round: Round,
    round_started: Instant,
    rates: VecDeque<f64>,
    /// While starting: the rate that has to be beaten by a quarter, and the rounds in which it was not.
    starting: Option<(f64, u8)>,
    gain: f64,
    delay: Option<Duration>,
    delay_seen: Instant,
    /// The rounds left in which to see the known delay again, before the one that is seen takes its place.
    draining: Option<u8>,
}

impl RateWindow {
    fn new(now: Instant) -> Self {
        Self {
            delivered: 0,
            deliveries: VecDeque::from([(now, 0)]),
            round: Round::default(),
            round_started: now,
            rates: VecDeque::new(),
            starting: Some((0.0, 0)),
            gain: STARTUP_GAIN,
            delay: None,
            delay_seen: now,
            draining: None,
        }
    }

    fn rate(&self) -> f64 {
        self.rates.iter().copied().fold(self.round.best_rate, f64::max)
    }

    fn acknowledged(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool) {
        let round_trip = now.saturating_duration_since(sent).max(Duration::from_micros(1));
        self.delivered += bytes;
        while self.deliveries.get(1).is_some_and(|(at, _)| *at <= sent) {
            self.deliveries.pop_front();
        }
        let (then, before) = self.deliveries[0];
        // After a pause, the time before this packet was sent says nothing about the link.
        let span = now.saturating_duration_since(then).clamp(round_trip, round_trip + round_trip / 8);
        let rate = (self.delivered - before) as f64 / span.as_secs_f64();
        match self.deliveries.back_mut().filter(|(at, _)| *at == now) {
            Some(last) => last.1 = self.delivered,
            None => self.deliveries.push_back((now, self.delivered)),
        }
        self.round.best_rate = self.round.best_rate.max(rate);
        self.round.delivered += bytes;
        self.round.was_full |= !app_limited;
        self.note_delay(now, round_trip, app_limited);
        if sent >= self.round_started && now - self.round_started >= SLACK {
            self.round_started = now;
            self.end_round(round_trip);
        }
    }

    fn note_delay(&mut self, now: Instant, round_trip: Duration, app_limited: bool) {
        let known = self.delay.unwrap_or(round_trip);
        if round_trip <= known + known / 16 {
            (self.delay, self.delay_seen, self.draining) = (Some(known.min(round_trip)), now, None);
        }
        if !app_limited && now - self.delay_seen > DELAY_MEMORY {
            self.draining.get_or_insert(DRAINING_ROUNDS);
        }
    }

    fn end_round(&mut self, round_trip: Duration) {
        let (rate, round) = (self.rate(), std::mem::take(&mut self.round));
        // A round in which little was there to send must not make us forget what the link can do.
        let filled_the_link = round.was_full && round.delivered >= self.window() / 4;
        if filled_the_link || round.best_rate >= rate {
            // A queue far longer than we aim at means that the link has become slower.
            if self.delay.is_some_and(|delay| round_trip > 3 * (delay + SLACK)) {
                self.rates.clear();
            }
            self.rates.push_front(round.best_rate);
            self.rates.truncate(RATE_ROUNDS);
        }
        self.draining = match self.draining {
            Some(1) => {
                (self.delay, self.delay_seen) = (Some(round_trip), self.round_started);
                None
            }
            other => other.map(|rounds| rounds - 1),
        };
        let is_lossy = round.lost > WINDOW_MIN / 2 && round.lost as f64 > LOSS_TOLERATED * round.delivered as f64;
        self.starting = match self.starting {
            _ if is_lossy => None,
            Some((to_beat, _)) if rate >= 1.25 * to_beat => Some((rate, 0)),
            Some((to_beat, rounds)) if filled_the_link => (rounds < 1).then_some((to_beat, rounds + 1)),
            unchanged => unchanged,
        };
        self.gain = match self.starting {
            Some(_) => STARTUP_GAIN,
            None if is_lossy => (self.gain.min(CRUISING_GAIN) * 0.85).max(0.9),
            None => (self.gain + 0.05).min(CRUISING_GAIN),
        };
    }
}

impl Controller for RateWindow {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, _: &RttEstimator) {
        self.acknowledged(now, sent, bytes, app_limited);
    }

    fn on_congestion_event(&mut self, now: Instant, _sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.round.lost += lost_bytes;
        if is_persistent {
            *self = Self::new(now);
        }
    }

    fn on_mtu_update(&mut self, _: u16) {}

    fn window(&self) -> u64 {
        let latest = self.rates.front().filter(|_| self.draining.is_some());
        let (gain, rate) = latest.map_or((self.gain, self.rate()), |latest| (DRAINING_GAIN, *latest));
        let seconds = gain * self.delay.unwrap_or_default().as_secs_f64() + SLACK.as_secs_f64();
        ((rate * seconds) as u64).max(if self.starting.is_some() { INITIAL_WINDOW } else { WINDOW_MIN })
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_WINDOW
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKET: u64 = 1250;
    const DELAY: Duration = Duration::from_millis(150);

    /// A link with one queue, on a clock of milliseconds. Gives for each span of 20 s the share of the link that was
    /// used, and the mean wait in the queue in milliseconds.
    fn run(rates: &[f64], loses_every: u64) -> Vec<(f64, u128)> {
        let start = Instant::now();
        let (mut window, mut free_at, mut number) = (RateWindow::new(start), start, 0);
        let mut flying: VecDeque<(Instant, Instant, bool)> = VecDeque::new();
        let span = |(index, rate): (u64, &f64)| {
            let (mut bytes, mut waits) = (0, Vec::new());
            for now in (0..20_000).map(|ms| start + Duration::from_millis(index * 20_000 + ms)) {
                while let Some((_, sent, lost)) = flying.pop_front_if(|(due, ..)| *due <= now) {
                    match lost {
                        true => window.on_congestion_event(now, sent, false, PACKET),
                        false => window.acknowledged(now, sent, PACKET, false),
                    }
                    bytes += if lost { 0 } else { PACKET };
                }
                while (flying.len() as u64 + 1) * PACKET <= window.window() {
                    number += 1;
                    free_at = free_at.max(now) + Duration::from_secs_f64(PACKET as f64 / rate);
                    waits.push((free_at - now).as_millis());
                    flying.push_back((free_at + DELAY, now, number % loses_every == 0));
                }
            }
            (bytes as f64 / (rate * 20.0), waits.iter().sum::<u128>() / waits.len() as u128)
        };
        (0..).zip(rates).map(span).collect()
    }

    #[test]
    fn the_link_is_filled_and_its_queue_stays_short_through_loss_and_changes_of_speed() {
        for loses_every in [u64::MAX, 100] {
            let spans = run(&[2.5e6, 2.5e6, 1e7, 1e6, 1e6], loses_every);
            assert!(spans.iter().all(|(used, _)| *used > 0.93), "{spans:?}");
            assert!([1, 2, 4].iter().all(|index| spans[*index].1 < 130), "{spans:?}");
        }
    }
}

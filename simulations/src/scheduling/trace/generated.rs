//! A trace from a seed, in the shape of the one that CoCloud was measured on (its section 4.2), which is not public.

use std::f64::consts::TAU;

use fastrand::Rng;

use super::{Op, Row, TIME_MAX, Trace, TraceBuilder, UPDATES_MAX};

const BYTES_MIN: f64 = 3.0;
const BYTES_MEDIAN: f64 = 7500.0;
const BYTES_MAX: f64 = 35e6;
/// How many standard deviations out the least and the greatest of 8,260 normal draws are expected.
const DEVIATIONS_TO_EXTREMES: f64 = 3.8;
/// The paper says only that its trace is "mainly" two bursts.
const SHARE_IN_BURSTS: f64 = 0.8;

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub updates: usize,
    pub seconds: f64,
    pub burst_seconds: f64,
    pub users: usize,
    /// Users are dealt to these in turn, and each has bursts of its own.
    pub shares: usize,
}

impl Shape {
    pub const PAPER: Shape = Shape { updates: 8260, seconds: 102.0 * 60.0, burst_seconds: 60.0, users: 153, shares: 1 };

    fn check(&self) -> Result<(), String> {
        let counts = 1..=UPDATES_MAX;
        if !counts.contains(&self.updates) || !counts.contains(&self.users) {
            return Err(format!("the numbers of updates and of users have to be from 1 to {UPDATES_MAX}"));
        }
        if !(1..=self.users).contains(&self.shares) {
            return Err(format!("the number of shares has to be from 1 to the number of users, {}", self.users));
        }
        if !(0.0..=TIME_MAX).contains(&self.seconds) {
            return Err(format!("a trace lasts {TIME_MAX} seconds at most"));
        }
        if !(0.0..=self.seconds / 2.0).contains(&self.burst_seconds) {
            return Err("two bursts of that length do not fit in the trace".into());
        }
        Ok(())
    }
}

/// Log-normal on each side of the median, with the paper's least, median and greatest.
fn sizes(count: usize, rng: &mut Rng) -> Vec<u64> {
    let normal = |_| (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
    let mut draws: Vec<f64> = (0..count).map(normal).collect();
    draws.sort_unstable_by(f64::total_cmp);
    let middle = draws[count / 2];
    let size = |(rank, draw): (usize, &f64)| {
        let is_extreme = count > 2 && (rank == 0 || rank == count - 1);
        let reach = if is_extreme { 1.0 } else { ((draw - middle).abs() / DEVIATIONS_TO_EXTREMES).min(1.0) };
        let extreme = if *draw < middle { BYTES_MIN } else { BYTES_MAX };
        (BYTES_MEDIAN * (extreme / BYTES_MEDIAN).powf(reach)).round() as u64
    };
    let mut sizes: Vec<u64> = draws.iter().enumerate().map(size).collect();
    rng.shuffle(&mut sizes);
    sizes
}

impl Trace {
    pub fn generate(seed: u64, shape: Shape) -> Result<Self, String> {
        shape.check()?;
        let (mut rng, half) = (Rng::with_seed(seed), shape.seconds / 2.0);
        let mut burst_in = |start: f64| start + rng.f64() * (half - shape.burst_seconds);
        let bursts: Vec<[f64; 2]> = (0..shape.shares).map(|_| [0.0, half].map(&mut burst_in)).collect();
        let mut trace = TraceBuilder::default();
        for (index, bytes) in sizes(shape.updates, &mut rng).into_iter().enumerate() {
            let user = rng.u64(..shape.users as u64) as usize;
            let share = user % shape.shares;
            let time = match index {
                0 => 0.0,
                1 => shape.seconds,
                _ if rng.f64() < SHARE_IN_BURSTS => {
                    bursts[share][usize::from(rng.bool())] + rng.f64() * shape.burst_seconds
                }
                _ => rng.f64() * shape.seconds,
            };
            trace.add(Row {
                time: (time * 1e3).round() / 1e3,
                user: &format!("u{}", user + 1),
                op: Op::Create,
                path: &format!("f{}", index + 1),
                bytes,
                share: &if shape.shares > 1 { format!("s{}", share + 1) } else { String::new() },
            })?;
        }
        trace.finish()
    }
}

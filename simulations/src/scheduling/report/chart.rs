//! Lines on two axes, as SVG.

use super::series::Points;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 320.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 48.0;
const TICKS_MAX: f64 = 6.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Linear,
    /// With ticks at whole numbers only.
    Count,
    Logarithmic,
}

pub struct Axis {
    pub title: String,
    pub scale: Scale,
    pub show: fn(f64) -> String,
}

impl Axis {
    pub fn new(title: &str, scale: Scale) -> Self {
        Self { title: title.into(), scale, show: show_tick }
    }

    /// Round numbers that span the values. There are at least two.
    fn ticks(&self, values: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
        let most = values.clone().reduce(f64::max).filter(|most| *most > 0.0).unwrap_or(1.0);
        if self.scale == Scale::Logarithmic {
            let low = values.fold(most, f64::min).log10().floor();
            let decades = (most.log10().ceil() - low).max(1.0);
            if decades == 1.0 {
                return [1.0, 2.0, 5.0, 10.0].map(|factor| factor * 10_f64.powf(low)).to_vec();
            }
            let step = (decades / (TICKS_MAX + 2.0)).ceil();
            return (0..=(decades / step).ceil() as u32)
                .map(|tick| 10_f64.powf(low + step * f64::from(tick)))
                .collect();
        }
        // A count often stays at its greatest, and would be lost in the frame.
        let most = if self.scale == Scale::Count { 1.02 * most } else { most };
        let power = 10_f64.powf((most / TICKS_MAX).log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|factor| most <= factor * power * TICKS_MAX).unwrap_or(10.0) * power;
        let step = if self.scale == Scale::Count { step.max(1.0) } else { step };
        (0..=(most / step).ceil() as u32).map(|tick| step * f64::from(tick)).collect()
    }

    /// From 0 at the first tick to 1 at the last.
    fn share(&self, ticks: &[f64], value: f64) -> f64 {
        let stretch = |value: f64| if self.scale == Scale::Logarithmic { value.log10() } else { value };
        (stretch(value) - stretch(ticks[0])) / (stretch(ticks[ticks.len() - 1]) - stretch(ticks[0]))
    }
}

pub fn show_tick(value: f64) -> String {
    let (value, suffix) = if value >= 1e6 { (value / 1e6, "M") } else { (value, "") };
    format!("{}{suffix}", format!("{value:.9}").trim_end_matches('0').trim_end_matches('.'))
}

/// Line `n` has the class `run-n`. No text here comes from a user.
pub fn chart(title: &str, across: &Axis, up: &Axis, lines: &[Points]) -> String {
    let points = || lines.iter().flatten();
    let (ticks_across, ticks_up) = (across.ticks(points().map(|at| at.0)), up.ticks(points().map(|at| at.1)));
    let x = |value| LEFT + (RIGHT - LEFT) * across.share(&ticks_across, value);
    let y = |value| BOTTOM - (BOTTOM - TOP) * up.share(&ticks_up, value);
    let mut svg = format!(r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#);
    for &tick in &ticks_across {
        let (x, text, below) = (x(tick), (across.show)(tick), BOTTOM + 18.0);
        svg += &format!(r#"<path class="grid" d="M{x:.1} {TOP}V{BOTTOM}"/><text x="{x:.1}" y="{below}">{text}</text>"#);
    }
    for &tick in &ticks_up {
        let (y, text, beside) = (y(tick), (up.show)(tick), LEFT - 8.0);
        svg += &format!(r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/>"#);
        svg += &format!(r#"<text class="up" x="{beside}" y="{y:.1}">{text}</text>"#);
    }
    svg += &format!(r#"<text x="{}" y="{}">{}</text>"#, (LEFT + RIGHT) / 2.0, HEIGHT - 8.0, across.title);
    svg += &format!(r#"<text transform="translate(14 {}) rotate(-90)">{}</text>"#, (TOP + BOTTOM) / 2.0, up.title);
    // The solid line is drawn first, so that it shows through the dashes of any that coincide with it.
    for (run, line) in lines.iter().enumerate() {
        let places = Vec::from_iter(line.iter().map(|at| format!("{:.1} {:.1}", x(at.0), y(at.1))));
        match &places[..] {
            [] => {}
            [only] => svg += &format!(r#"<path class="line dot run-{run}" d="M{only}h0"/>"#),
            _ => svg += &format!(r#"<path class="line run-{run}" d="M{}"/>"#, places.join(" ")),
        }
    }
    svg + "</svg>"
}

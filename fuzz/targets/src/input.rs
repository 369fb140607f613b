//! A fuzzer's bytes, read as a series of choices. Past their end, every choice is the first.

use fastrand::Rng;

/// Ends each text of an input. No UTF-8 holds it.
pub const SEPARATOR: u8 = 0xFF;

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    pub fn below(&mut self, limit: usize) -> usize {
        let bytes = (usize::BITS - limit.leading_zeros()).div_ceil(8);
        (0..bytes).fold(0, |number, _| number << 8 | usize::from(self.byte())) % limit.max(1)
    }

    pub fn pick<'b, T>(&mut self, options: &'b [T]) -> &'b T {
        &options[self.below(options.len())]
    }

    /// Mostly small, and often at the end of a type's range.
    pub fn number(&mut self) -> u64 {
        match self.byte() {
            byte @ 0..160 => u64::from(byte % 5),
            160..208 => self.below(300_000) as u64,
            byte => u64::MAX >> ((byte % 8) * 8) >> (self.byte() % 2),
        }
    }

    /// Up to 255 bytes.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    pub fn text(&mut self) -> String {
        let mut parts = self.0.splitn(2, |byte| *byte == SEPARATOR);
        let text = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        self.0 = parts.next().unwrap_or_default();
        text
    }

    /// Changes, cuts, grows or rearranges the bytes at one place, which is most often near an end.
    pub fn damage(&mut self, bytes: &mut Vec<u8>) {
        let at = match self.byte() % 3 {
            0 => usize::from(self.byte()).min(bytes.len()),
            1 => bytes.len().saturating_sub(self.byte().into()),
            _ => self.below(bytes.len() + 1),
        };
        match self.byte() % 6 {
            0 | 1 => bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= self.byte()),
            2 => bytes[at..].iter_mut().zip(self.bytes()).for_each(|(byte, new)| *byte = *new),
            3 => bytes.truncate(at),
            4 => drop(bytes.splice(at..at, self.bytes().iter().copied())),
            _ => bytes.extend_from_within(at..),
        }
    }
}

pub fn choices(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(8..200)).map(|_| rng.u8(..)).collect()
}

/// Some choices, and then texts made of these pieces.
pub fn texts_of(rng: &mut Rng, choices: usize, texts: usize, pieces: &[&str]) -> Vec<u8> {
    let mut input: Vec<u8> = (0..choices).map(|_| rng.u8(..)).collect();
    for _ in 0..texts {
        let text: String = (0..rng.usize(1..8)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        input.extend(text.bytes().chain([SEPARATOR]));
    }
    input
}

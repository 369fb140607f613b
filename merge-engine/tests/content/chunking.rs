use fastrand::Rng;
use merge_engine::chunking::{CHUNK_BYTES_MAX, first_chunk_len, rechunk};

fn lengths(mut data: &[u8]) -> Vec<usize> {
    let mut lengths = Vec::new();
    while !data.is_empty() {
        lengths.push(first_chunk_len(&data[..data.len().min(CHUNK_BYTES_MAX)]));
        data = &data[lengths[lengths.len() - 1]..];
    }
    lengths
}

fn chunks<'a>(mut data: &'a [u8], lengths: &[usize]) -> Vec<&'a [u8]> {
    lengths.iter().map(|&len| data.split_off(..len).unwrap()).collect()
}

/// Bytes that no library's choice of random generator can change.
fn noise(len: usize) -> Vec<u8> {
    let states =
        std::iter::successors(Some(1u32), |state| Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223)));
    states.map(|state| (state >> 24) as u8).take(len).collect()
}

#[test]
fn the_stored_format_does_not_change() {
    assert_eq!(lengths(&noise(200_000)), [9_838, 38_600, 19_568, 43_710, 70_420, 17_864]);
    assert_eq!(lengths(&[0; 300_000]), [CHUNK_BYTES_MAX, CHUNK_BYTES_MAX, 37_856]);
}

#[test]
fn rechunking_equals_a_full_cut_and_names_only_identical_chunks() {
    let mut rng = Rng::with_seed(1);
    let old = [noise(300_000), vec![0; 300_000], noise(100_001)].concat();
    let old_lengths = lengths(&old);
    let old_chunks = chunks(&old, &old_lengths);
    for round in 0..100 {
        let mut new = old.clone();
        // A cut depends on the bytes just after it, so edits at the old cuts are the hard ones.
        let cut: usize = old_lengths[..rng.usize(1..=old_lengths.len())].iter().sum();
        let at = if round % 4 == 0 { rng.usize(..old.len()) } else { (cut - 2 + rng.usize(..5)).min(old.len()) };
        let end = if round % 5 == 0 { old.len() } else { (at + rng.usize(..3)).min(old.len()) };
        new.splice(at..end, (0..rng.usize(..3)).map(|_| rng.u8(..)));
        let pieces = rechunk(&old, &old_lengths, &new);
        let new_lengths: Vec<usize> = pieces.iter().map(|piece| piece.len).collect();
        assert_eq!(new_lengths, lengths(&new), "round {round}");
        for (piece, chunk) in pieces.iter().zip(chunks(&new, &new_lengths)) {
            let same = piece.same_as.map(|index| old_chunks[index]);
            assert!(same == old_chunks.contains(&chunk).then_some(chunk), "round {round}");
        }
    }
}

#[test]
fn lengths_that_do_not_fit_are_ignored() {
    let data = noise(100_000);
    for wrong in [&[][..], &[0, 100_000], &[5], &[usize::MAX]] {
        assert_eq!(rechunk(&data, wrong, &data).iter().map(|piece| piece.len).collect::<Vec<_>>(), lengths(&data));
    }
}

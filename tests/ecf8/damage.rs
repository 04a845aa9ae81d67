//! Compressed bytes that have been cut, altered or forged.
//! The offsets are those of docs/reference/weight-format.md.

use dit_kernels::ecf8::{Compressed, Format};

use crate::harness::*;

fn saved(format: Format, len: usize) -> Vec<u8> {
    Compressed::encode(format, &weights(format, len)).unwrap().as_bytes().to_vec()
}

/// In version 2.
fn permuted(format: Format, len: usize) -> Vec<u8> {
    let tensor = Compressed::encode(format, &normal(format, len)).unwrap();
    assert_eq!(tensor.version(), 2);
    tensor.as_bytes().to_vec()
}

fn index_start(bytes: &[u8]) -> usize {
    20 + 6 * usize::from(bytes[18])
}

#[test]
fn every_truncation_is_refused() {
    for bytes in FORMATS.into_iter().flat_map(|format| [saved(format, 500), permuted(format, 20_000)]) {
        assert!((0..bytes.len()).all(|len| Compressed::from_bytes(bytes[..len].to_vec()).is_err()));
    }
}

#[test]
fn each_forged_field_is_named() {
    let intact = saved(Format::F8E4M3, 30_000);
    let index = index_start(&intact);
    let cases: [(usize, &[u8], &str); 10] = [
        (0, &[0xFF; 8], "cannot hold 18446744073709551615 elements"),
        (8, &[0xFF; 7], "cannot hold"),
        (16, &[5], "exponents have 5 bits"),
        (18, &[0xFF, 0xFF], "bytes, expected"),
        (20, &[1], "does not belong to a prefix code"),
        (24, &[0], "a codeword of 0 bits"),
        (25, &[16], "exponent 16"),
        (index, &[1], "tile 0 has a gap of 1 bits"),
        (index + 4, &[11], "tile 1 has a gap of 11 bits"),
        (index + 6, &[0xFF, 0xFF], "tile 1 has 65535 elements"),
    ];
    for (at, forged, expected) in cases {
        let mut bytes = intact.clone();
        bytes[at..][..forged.len()].copy_from_slice(forged);
        let error = Compressed::from_bytes(bytes).expect_err(expected).to_string();
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}

#[test]
fn each_forged_field_of_version_2_is_named() {
    let intact = permuted(Format::F8E4M3, 30_000);
    let stream_bytes = u64::from_le_bytes(intact[8..16].try_into().unwrap()).div_ceil(8) as usize;
    let permutation = index_start(&intact) + 4 * stream_bytes.div_ceil(4096) + 15_000 + stream_bytes;
    for (at, forged, expected) in [
        (17, 6, "the flags are 6"),
        (17, 0, "bytes, expected"),
        (permutation, 1, "starts at exponent 1, expected at most 0"),
        (permutation + 1, 200, "lacks quarter"),
        (permutation + 1, intact[permutation + 2], "lacks quarter"),
    ] {
        let mut bytes = intact.clone();
        bytes[at] = forged;
        let error = Compressed::from_bytes(bytes).expect_err(expected).to_string();
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}

#[test]
fn an_index_that_adds_up_but_misses_the_stream_fails_on_every_device() {
    for format in FORMATS {
        let mut bytes = saved(format, 30_000);
        let index = index_start(&bytes);
        for (at, change) in [(index + 2, 300), (index + 6, -300)] {
            let count = i16::from_le_bytes([bytes[at], bytes[at + 1]]) + change;
            bytes[at..at + 2].copy_from_slice(&count.to_le_bytes());
        }
        for (device, decoded) in decode_everywhere(&Compressed::from_bytes(bytes).unwrap()) {
            let error = decoded.map(drop).expect_err(device).to_string();
            assert!(error.starts_with("damaged data: tile "), "{device}: {error}");
        }
    }
}

/// The simulator fails on any access out of bounds, so this also shows that the host's checks protect the kernel.
#[test]
fn random_damage_is_refused_or_decodes_alike_everywhere() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (mut refused, mut decoded) = (0, 0);
    let permuted = ALL_FORMATS.map(|format| permuted(format, 26_000));
    for intact in FORMATS.map(|format| saved(format, 26_000)).into_iter().chain(permuted) {
        for round in 0..100 {
            let mut bytes = intact.clone();
            let at = match round % 2 {
                0 => rng.usize(..index_start(&bytes) + 12),
                _ => bytes.len() - 1 - rng.usize(..8000),
            };
            bytes[at] ^= 1 << rng.u8(..8);
            let Ok(tensor) = Compressed::from_bytes(bytes) else { continue };
            let expected = tensor.to_vec().ok();
            assert!(decode_everywhere(&tensor).into_iter().all(|(_, decoded)| decoded.ok() == expected));
            *(if expected.is_some() { &mut decoded } else { &mut refused }) += 1;
        }
    }
    assert!(refused > 20 && decoded > 20, "{refused} refused while decoding, {decoded} decoded");
}

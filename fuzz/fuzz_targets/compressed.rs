//! Our streams, the authors' streams and our files: intact ones come back exactly, and damaged ones are refused or
//! decode within bounds. Damage to a file is always noticed.

#![no_main]

#[path = "../../tests/ecf8/authors.rs"]
mod authors;

use arbitrary::{Result, Unstructured};
use dit_kernels::ecf8::{Compressed, Format, PublishedUnit, decode_indexed};
use dit_kernels::{Buffer, Cpu, Layout};
use dit_kernels_fuzz::mostly;
use dit_kernels_weights::{Checkpoint, OnCpu, compress};

/// The first two are those of version 1 and of the authors.
const FORMATS: [Format; 4] = [Format::F8E4M3, Format::BF16, Format::F8E5M2, Format::F16];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let input = &mut Unstructured::new(bytes);
    let _ = match input.arbitrary::<u8>() {
        Ok(0..30) => {
            decode(input.bytes(input.len()).unwrap().to_vec());
            Ok(())
        }
        Ok(30..130) => our_stream(input),
        Ok(130..220) => published_stream(input),
        _ => file(input),
    };
});

fn decode(bytes: Vec<u8>) -> Option<Vec<u8>> {
    let tensor = Compressed::from_bytes(bytes).ok()?;
    let (values, indexed) = (tensor.to_vec().ok(), tensor.to_indexed().ok());
    assert!(
        indexed.and_then(|indexed| decode_from_index(tensor.format(), &indexed, tensor.decoded_size()))
            == values
    );
    values
}

fn decode_from_index(format: Format, indexed: &[u8], size: usize) -> Option<Vec<u8>> {
    let (cpu, flat) = (Cpu::new(), |len| Layout::bhsd([1, 1, 1, len]));
    let (bytes, mut out) = (Buffer::from_slice(&cpu, indexed).unwrap(), Buffer::zeros(&cpu, size).unwrap());
    decode_indexed(&cpu, format, bytes.view(flat(indexed.len())).unwrap(), out.view_mut(flat(size)).unwrap())
        .ok()?;
    out.to_vec().ok()
}

/// Up to `most` elements, an even number, whose exponents thin out geometrically. Some bits of the mantissas may be
/// fixed, which makes a permutation worth having.
fn tensor(input: &mut Unstructured, formats: &[Format], most: usize) -> Result<(Format, Vec<u8>)> {
    let (format, fixed) = (*input.choose(formats)?, *input.choose(&[0, 0x44, 0x66])?);
    let len = input.int_in_range(0..=most / 2)? >> input.int_in_range(0..=8)?;
    let (centre, spread): (u8, u8) = input.arbitrary()?;
    let mut rng = fastrand::Rng::with_seed(input.arbitrary::<u8>()?.into());
    let mut values = Vec::new();
    for _ in 0..2 * len {
        let noise = rng.u16(..) | fixed;
        let exponent = centre.wrapping_add((rng.u32(..).trailing_zeros() * u32::from(spread) / 64) as u8);
        match format.size() {
            2 => values.extend((noise & 0x807F | u16::from(exponent % 240) << 7).to_le_bytes()),
            _ => values.push(noise as u8 & 0x87 | (exponent & 15) << 3),
        }
    }
    Ok((format, values))
}

/// Changes a few bytes, near the start more often than not, and perhaps the length.
fn damage(input: &mut Unstructured, bytes: &mut Vec<u8>) -> Result<()> {
    for _ in 0..input.int_in_range(0..=4)? {
        let reach = *input.choose(&[128, 1024, usize::MAX])?;
        if let Ok(place) = input.choose_index(bytes.len().min(reach)) {
            bytes[place] = input.arbitrary()?;
        }
    }
    if input.arbitrary::<u8>()? > 240 {
        bytes.resize(input.int_in_range(0..=bytes.len() + 16)?, 0);
    }
    Ok(())
}

fn our_stream(input: &mut Unstructured) -> Result<()> {
    let (format, mut values) = tensor(input, &FORMATS, 120_000)?;
    values.extend(input.arbitrary::<[u8; 2]>()?.iter().take(format.size()));
    let version = input.int_in_range(format.first_version()..=2)?;
    let tensor = Compressed::encode_up_to(format, &values, version).unwrap();
    let (mut bytes, mut indexed) = (tensor.as_bytes().to_vec(), tensor.to_indexed().unwrap());
    assert!(decode(bytes.clone()).unwrap() == values);
    assert!(decode_from_index(format, &indexed, values.len()).unwrap() == values);
    damage(input, &mut bytes)?;
    decode(bytes);
    damage(input, &mut indexed)?;
    decode_from_index(format, &indexed, values.len());
    Ok(())
}

fn published_stream(input: &mut Unstructured) -> Result<()> {
    let (format, values) = tensor(input, &FORMATS[..2], 1000)?;
    let len = values.len() / format.size();
    let code = authors::huffman(&authors::exponents_of(format, &values), input.arbitrary()?);
    if len == 0 {
        return Ok(());
    }
    let mut arrays = authors::encode(format, &values, &code, *input.choose(&[2, 8, 512])?, 8);
    let start = input.int_in_range(0..=len)?;
    let end = input.int_in_range(start..=len)?;
    let matrix = |arrays| PublishedUnit::new(format, arrays)?.matrix(start..end)?.to_vec();
    assert!(matrix(arrays.clone()).unwrap() == values[start * format.size()..end * format.size()]);

    let a = &mut arrays;
    for array in [&mut a.luts, &mut a.encoded, &mut a.gaps, &mut a.output_positions, &mut a.raw] {
        if input.ratio(1, 3)? {
            damage(input, array)?;
        }
    }
    a.threads_per_block = mostly(input, a.threads_per_block)?;
    a.bytes_per_thread = mostly(input, a.bytes_per_thread)?;
    let _ = matrix(arrays);
    Ok(())
}

fn file(input: &mut Unstructured) -> Result<()> {
    let (format, values) = tensor(input, &FORMATS, 1000)?;
    let (dtype, size) = (format!("{format:?}").replace("F8", "F8_"), values.len());
    let header = format!(
        r#"{{"w":{{"dtype":"{dtype}","shape":[{}],"data_offsets":[0,{size}]}}}}"#,
        size / format.size()
    );
    let mut original = [&(header.len() as u64).to_le_bytes(), header.as_bytes(), &values].concat();
    let is_intact = input.ratio(3, 4)?;
    if !is_intact {
        damage(input, &mut original)?;
    }
    let folder = tempfile::tempdir().unwrap();
    let (plain, packed) = (folder.path().join("plain"), folder.path().join("packed"));
    std::fs::write(&plain, original).unwrap();
    if let Err(error) = compress(&plain, &packed, &mut OnCpu) {
        assert!(!is_intact && !packed.exists(), "{error}");
        return Ok(());
    }
    let contents = |path| {
        let checkpoint = Checkpoint::open(path).ok()?;
        let read =
            |info: &dit_kernels_weights::TensorInfo| Some((info.clone(), checkpoint.read(&info.name).ok()?));
        checkpoint.tensors().map(read).collect::<Option<Vec<_>>>()
    };
    let expected = contents(&plain);
    assert!(expected.is_some() && contents(&packed) == expected);

    let mut bytes = std::fs::read(&packed).unwrap();
    damage(input, &mut bytes)?;
    std::fs::write(&packed, bytes).unwrap();
    assert!(contents(&packed).is_none_or(|found| Some(found) == expected));
    Ok(())
}

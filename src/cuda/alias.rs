//! Giving a library a second name, for the dynamic linker of Linux.
//!
//! cudarc asks for `libcuda.so` and takes whatever it gets, even the toolkit's stub. The linker answers from the
//! libraries that are already loaded before it searches, and looks for symbols in a library's dependencies too. So an
//! empty library with that name, which depends on the real driver, leads cudarc to the driver.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::{env, process};

use libloading::Library;

const HEADER_BYTES: u16 = 64;
const SEGMENT_BYTES: u16 = 56;
const SEGMENTS: u16 = 3;
const SYMBOL_BYTES: u64 = 24;
const DYNAMIC_ENTRIES: u64 = 8;
/// The largest page of the machines that CUDA runs on.
const PAGE: u64 = 1 << 16;

/// Loads, for good, a library called `name` that has the symbols of `target`. Returns whether that worked.
pub fn load(name: &str, target: &str) -> bool {
    let Some(image) = image(name, target) else { return false };
    [env::temp_dir(), PathBuf::from("/dev/shm")].iter().any(|folder| {
        let path = folder.join(format!("dit-kernels-{}-{name}", process::id()));
        let Ok(mut file) = File::create_new(&path) else { return false };
        // SAFETY: the file was just made here and holds no code, and the driver's initialisers have no preconditions.
        let library =
            file.write_all(&image).ok().and_then(|()| unsafe { Library::new(path.as_os_str()) }.ok());
        let _ = fs::remove_file(&path);
        library.map(std::mem::forget).is_some()
    })
}

/// A little-endian, 64-bit ELF file: its header, segments, dynamic entries, hash table, one null symbol and strings.
fn image(name: &str, target: &str) -> Option<Vec<u8>> {
    let machine: u16 = match (env::consts::OS, env::consts::ARCH) {
        ("linux", "x86_64") => 62,
        ("linux", "aarch64") => 183,
        _ => return None,
    };
    let strings = format!("\0{name}\0{target}\0");
    // One bucket and one chain, both empty.
    let hash_table = [1u32, 1, 0, 0];
    let (dynamic_at, dynamic_bytes) =
        (u64::from(HEADER_BYTES + SEGMENTS * SEGMENT_BYTES), DYNAMIC_ENTRIES * 16);
    let hash_at = dynamic_at + dynamic_bytes;
    let symbols_at = hash_at + size_of_val(&hash_table) as u64;
    let strings_at = symbols_at + SYMBOL_BYTES;

    let mut file = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    let (shared_object, version, no_entry_point, no_sections) = (3u16, 1u32, 0u64, 0u64);
    file.extend_from_slice(bytemuck::cast_slice(&[shared_object, machine]));
    file.extend(version.to_le_bytes());
    file.extend_from_slice(bytemuck::cast_slice(&[no_entry_point, HEADER_BYTES.into(), no_sections]));
    file.extend_from_slice(bytemuck::cast_slice(&[0, 0, HEADER_BYTES, SEGMENT_BYTES, SEGMENTS, 0, 0, 0]));

    let (loaded, dynamic, stack, read_write) = (1u32, 2, 0x6474_e551, 6);
    let whole = strings_at + strings.len() as u64;
    // Without a segment for the stack, the linker would make that executable.
    for (kind, at, bytes, alignment) in
        [(loaded, 0, whole, PAGE), (dynamic, dynamic_at, dynamic_bytes, 8), (stack, 0, 0, 16)]
    {
        file.extend_from_slice(bytemuck::cast_slice(&[kind, read_write]));
        file.extend_from_slice(bytemuck::cast_slice(&[at, at, at, bytes, bytes, alignment]));
    }

    let (needed, hash, string_table, symbol_table, string_bytes, symbol_bytes, soname) =
        (1, 4, 5, 6, 10, 11, 14);
    let entries: [[u64; 2]; DYNAMIC_ENTRIES as usize] = [
        [soname, 1],
        [needed, name.len() as u64 + 2],
        [hash, hash_at],
        [symbol_table, symbols_at],
        [symbol_bytes, SYMBOL_BYTES],
        [string_table, strings_at],
        [string_bytes, strings.len() as u64],
        [0, 0],
    ];
    file.extend_from_slice(bytemuck::cast_slice(&entries));
    file.extend_from_slice(bytemuck::cast_slice(&hash_table));
    file.extend([0; SYMBOL_BYTES as usize]);
    file.extend(strings.bytes());
    Some(file)
}

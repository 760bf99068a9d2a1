//! Points a copy of a program at its own loader and libraries.
//!
//! A shell script that starts the loader would do the same, but shells drop variables such as `INPUT_NODE-VERSION`.

use std::{fs::File, io, os::unix::fs::FileExt};

/// 64 bits, little-endian.
const MAGIC: &[u8] = b"\x7fELF\x02\x01";
const PT_LOAD: u32 = 1;
const PT_DYNAMIC: u32 = 2;
const PT_INTERP: u32 = 3;
const DT_STRTAB: u64 = 5;
const DT_RPATH: u64 = 15;
const DT_DEBUG: u64 = 21;
const DT_RUNPATH: u64 = 29;
const SEGMENT_BYTES: u64 = 56;
const ENTRY_BYTES: u64 = 16;
/// The program's own folder.
const LIBRARY_PATH: &str = "$ORIGIN";

struct Segment {
    kind: u32,
    offset: u64,
    address: u64,
    size: u64,
}

/// Its libraries are then looked for beside it. Nothing in the file moves: both paths go where the old loader's was, so
/// `loader` has at most 16 bytes.
pub(super) fn relocate(program: &File, loader: &str) -> io::Result<()> {
    let segments = segments(program)?;
    let find = |kind| segments.iter().find(|it| it.kind == kind).ok_or_else(|| unfit("it is not linked dynamically"));
    let (interpreter, dynamic) = (find(PT_INTERP)?, find(PT_DYNAMIC)?);
    let paths = format!("{loader}\0{LIBRARY_PATH}\0");
    let is_mapped = |it: &Segment| {
        it.kind == PT_LOAD && interpreter.offset.checked_sub(it.offset).is_some_and(|place| place < it.size)
    };
    if paths.len() as u64 > interpreter.size || !segments.iter().any(is_mapped) {
        return Err(unfit("it has no room for another loader's path"));
    }

    let mut entries = Vec::new();
    for place in (0..dynamic.size / ENTRY_BYTES).map(|number| dynamic.offset + number * ENTRY_BYTES) {
        entries.push((u64::from_le_bytes(read(program, place)?), place));
    }
    let entry = |tag| entries.iter().find(|(own, _)| *own == tag).map(|(_, place)| *place);
    let strings = entry(DT_STRTAB).ok_or_else(|| unfit("it has no table of strings"))?;
    let strings = u64::from_le_bytes(read(program, strings + 8)?);
    // A RUNPATH would switch the RPATH off, and only debuggers miss the last.
    let place = [DT_RUNPATH, DT_RPATH, DT_DEBUG].into_iter().find_map(entry);
    let place = place.ok_or_else(|| unfit("it has no room for a path of libraries"))?;
    // The loader adds it to the table's address, so it can also lead to before the table.
    let distance = (interpreter.address + loader.len() as u64 + 1).wrapping_sub(strings);
    program.write_all_at(&[DT_RPATH.to_le_bytes(), distance.to_le_bytes()].concat(), place)?;
    program.write_all_at(paths.as_bytes(), interpreter.offset)
}

fn segments(program: &File) -> io::Result<Vec<Segment>> {
    if read::<6>(program, 0)? != MAGIC {
        return Err(unfit("it is no ELF program of 64 bits"));
    }
    let (table, count) = (u64::from_le_bytes(read(program, 32)?), u16::from_le_bytes(read(program, 56)?));
    let segment = |number| {
        let place = table.saturating_add(u64::from(number) * SEGMENT_BYTES);
        let kind = u32::from_le_bytes(read(program, place)?);
        let field = |offset| read(program, place + offset).map(u64::from_le_bytes);
        Ok(Segment { kind, offset: field(8)?, address: field(16)?, size: field(32)? })
    };
    (0..count).map(segment).collect()
}

fn read<const N: usize>(program: &File, place: u64) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    program.read_exact_at(&mut bytes, place).map(|()| bytes)
}

fn unfit(cause: &str) -> io::Error {
    io::Error::other(cause)
}

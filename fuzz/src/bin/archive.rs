//! Forged archives and overlays, which must change nothing outside their folder.
//!
//! Names and links are made of a few words, so that they meet, and so that an escape ends in the temporary folder.
#![no_main]

use std::{
    fs,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
};

use flate2::{Compression, write::GzEncoder};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use tar::{EntryType, Header};
use towline_archive::{overlay, unpack, unpack_numbered};
use walkdir::WalkDir;

const WORDS: [&str; 9] = ["0", "1", "a", "link", "outside", "file", ".", "..", ""];
const MAX_WORDS: usize = 3;
const MAX_ENTRIES: usize = 8;
/// Files, folders and links, and then hard links, pipes, and the headers that extend the next.
const KINDS: &[u8] = b"0005522216xLKS";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let top = tempfile::tempdir().unwrap();
    let _ = attempt(&mut Unstructured::new(bytes), top.path());
});

fn attempt(input: &mut Unstructured<'_>, top: &Path) -> Result<()> {
    let (root, outside) = (top.join("up/up/root"), top.join("up/up/outside"));
    [&root, &outside].into_iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
    fs::write(outside.join("file"), "untouched").unwrap();
    symlink(&outside, root.join("link")).unwrap();
    let (outside_before, names_before) = (facts_outside(top, &root), names_in(&root));

    let way = input.int_in_range(0..=2)?;
    if way == 0 {
        let deleted = [name(input, &outside)?, name(input, &outside)?];
        let (mut encrypted, scratch) = (Vec::new(), || tempfile::tempfile().unwrap());
        let key = overlay::write(&root, &deleted, &[], scratch(), &mut encrypted).unwrap();
        let _ = overlay::apply(&encrypted[..], &key, scratch(), &root);
    } else {
        let archive = forge(input, &outside)?;
        let roots = [root.join("a"), root.join("a/file")];
        let result = if way == 1 { unpack(&archive[..], &root) } else { unpack_numbered(&archive[..], &roots) };
        assert!(result.is_ok() || names_in(&root) == names_before, "{result:?} left {:?}", names_in(&root));
    }
    assert_eq!(facts_outside(top, &root), outside_before);
    Ok(())
}

fn forge(input: &mut Unstructured<'_>, outside: &Path) -> Result<Vec<u8>> {
    let mut tar = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::none()));
    for _ in 0..input.int_in_range(1..=MAX_ENTRIES)? {
        let (kind, mut header) = (EntryType::new(*input.choose(KINDS)?), Header::new_gnu());
        let (own, other) = (name(input, outside)?, name(input, outside)?);
        let content = match kind {
            EntryType::XHeader => {
                let key = input.choose(&["path", "linkpath", "mtime", "size"])?;
                let value = if key.ends_with("path") { other.display().to_string() } else { input.arbitrary()? };
                tar.append_pax_extensions([(*key, value.as_bytes())]).unwrap();
                continue;
            }
            EntryType::Regular | EntryType::GNULongName | EntryType::GNULongLink => {
                other.as_os_str().as_encoded_bytes()
            }
            _ => b"",
        };
        let fields = header.as_old_mut();
        for (field, path) in [(&mut fields.name, &own), (&mut fields.linkname, &other)] {
            field.iter_mut().zip(path.as_os_str().as_encoded_bytes()).for_each(|(place, byte)| *place = *byte);
        }
        header.set_entry_type(kind);
        header.set_size(if input.ratio(15, 16)? { content.len() as u64 } else { input.arbitrary()? });
        // The owner keeps its rights, so that the folder can be removed.
        header.set_mode(u32::from(input.arbitrary::<u16>()?) | 0o700);
        header.set_mtime(input.arbitrary()?);
        header.set_cksum();
        tar.append(&header, content).unwrap();
    }
    Ok(tar.into_inner().unwrap().finish().unwrap())
}

fn name(input: &mut Unstructured<'_>, outside: &Path) -> Result<PathBuf> {
    let start = if input.ratio(7, 8)? { Path::new("") } else { outside };
    (0..input.int_in_range(1..=MAX_WORDS)?).try_fold(start.to_owned(), |path, _| Ok(path.join(input.choose(&WORDS)?)))
}

fn names_in(folder: &Path) -> Vec<PathBuf> {
    WalkDir::new(folder).sort_by_file_name().into_iter().map(|entry| entry.unwrap().into_path()).collect()
}

fn facts_outside(top: &Path, root: &Path) -> Vec<String> {
    let facts = |path: PathBuf| {
        let it = path.symlink_metadata().unwrap();
        format!("{path:?} {:?}", (it.ino(), it.mode(), it.nlink(), it.len(), it.modified().unwrap()))
    };
    names_in(top).into_iter().filter(|path| !path.starts_with(root)).map(facts).collect()
}

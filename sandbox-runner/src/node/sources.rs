//! The files that a workflow's plan was made from, and their hash.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufRead, BufReader},
    path::{Component, Path, PathBuf},
};

use sha2::{Digest, Sha256};
use towline_protocol::typescript::{Module, OUT_OF_DATE, REMEDY, SCHEMA_VERSION};
use walkdir::WalkDir;

use crate::patterns::Patterns;

/// Its source, its imports and its assets, by their paths below `root`.
pub(crate) fn files_of(root: &Path, module: &Module) -> Result<BTreeSet<PathBuf>, String> {
    let mut files: BTreeSet<_> = module.imports.iter().chain([&module.source]).map(PathBuf::from).collect();
    if let Some(file) = files.iter().find(|file| !file.components().all(|part| matches!(part, Component::Normal(_)))) {
        return Err(format!("`{}` does not lie in the repository", file.display()));
    }
    let patterns = Patterns::parse(root, module.assets.iter()).map_err(|fault| format!("`assets`: {fault}"))?;
    for (_, base) in patterns.search_paths(root) {
        // These two differ from one checkout to the next.
        let is_passed_over = |path: &Path| path.ends_with(".git") || path.ends_with("node_modules");
        let walk = WalkDir::new(base).into_iter();
        let walk = walk.filter_entry(|entry| patterns.may_reach(entry.path()) && !is_passed_over(entry.path()));
        let chosen = walk.flatten().filter(|entry| patterns.choose(entry.path()) && entry.path().is_file());
        files.extend(chosen.filter_map(|entry| Some(entry.path().strip_prefix(root).ok()?.to_owned())));
    }
    // It cannot hold its own hash.
    files.remove(Path::new(towline_protocol::typescript::LOCK_FILE));
    Ok(files)
}

pub(super) fn content_hash(root: &Path, module: &Module) -> Result<String, String> {
    let mut hash = Sha256::new_with_prefix(format!("towline {SCHEMA_VERSION}\0"));
    for file in files_of(root, module)? {
        hash.update(file.as_os_str().as_encoded_bytes());
        hash.update([0]);
        match File::open(root.join(&file)).and_then(|file| hash_text(BufReader::new(file))) {
            Ok(content) => hash.update(content.finalize()),
            // It then has another hash, which says what to do.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(format!("cannot read {}: {error}", file.display())),
        }
    }
    Ok(hex::encode(hash.finalize()))
}

pub(crate) fn verify(root: &Path, module: &Module) -> Result<(), String> {
    let Module { source, content_hash: locked, .. } = module;
    let found = content_hash(root, module)?;
    if found == *locked {
        return Ok(());
    }
    let missing = files_of(root, module)?.into_iter().find(|file| !root.join(file).exists());
    let missing = missing.map(|file| format!(", without {}", file.display())).unwrap_or_default();
    Err(format!("{OUT_OF_DATE}: it has {locked} for {source}, whose files here give {found}{missing}; {REMEDY}"))
}

/// With each CRLF as LF.
fn hash_text(mut text: impl BufRead) -> io::Result<Sha256> {
    let (mut hash, mut held_return) = (Sha256::new(), false);
    loop {
        let buffer = text.fill_buf()?;
        if std::mem::take(&mut held_return) && buffer.first() != Some(&b'\n') {
            hash.update(b"\r");
        }
        if buffer.is_empty() {
            return Ok(hash);
        }
        let end = memchr::memchr(b'\r', buffer);
        hash.update(&buffer[..end.unwrap_or(buffer.len())]);
        held_return = end.is_some();
        let used = end.map_or(buffer.len(), |end| end + 1);
        text.consume(used);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_endings_do_not_count_wherever_a_read_ends() {
        for capacity in 1..8 {
            let hash = hash_text(BufReader::with_capacity(capacity, &b"a\r\n\r\r\nb\rc\r"[..])).unwrap();
            assert_eq!(hash.finalize(), Sha256::digest(b"a\n\r\nb\rc\r"));
        }
    }

    /// Lock files hold such hashes, so this value must never change.
    #[test]
    fn the_hash_of_schema_1_is_fixed() {
        let root = tempfile::tempdir().unwrap();
        std::fs::write(root.path().join("a.ts"), "one\r\n").unwrap();
        std::fs::write(root.path().join("b.txt"), "two").unwrap();
        let module = Module { source: "a.ts".to_owned(), assets: vec!["*.txt".to_owned()], ..Module::default() };
        assert_eq!(
            content_hash(root.path(), &module).unwrap(),
            "438fa7977ebad437d8440b0cc17b55e10ff1156d95ea998a50e11681dd3972f5"
        );
        assert!(content_hash(root.path(), &Module { source: "../a.ts".to_owned(), ..module }).is_err());
    }
}

use std::{
    fs::{self, Permissions},
    io::Write,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::PathBuf,
};

use filetime::FileTime;
use flate2::{Compression, write::GzEncoder};
use tar::{
    EntryType::{self, *},
    Header,
};
use tempfile::{tempdir, tempfile};

use super::*;

/// Entries as no honest program writes them. The text is a link's target, or else the content.
fn forged(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::fast()));
    for &(kind, name, text) in entries {
        let mut header = Header::new_gnu();
        let (link, content) = if matches!(kind, Symlink | Link) { (text, "") } else { ("", text) };
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_link_name_literal(link).unwrap();
        header.set_entry_type(kind);
        header.set_size(if name == "huge" { 1 << 40 } else { content.len() as u64 });
        header.set_mode(0o4755);
        header.set_cksum();
        tar.append(&header, content.as_bytes()).unwrap();
    }
    tar.into_inner().unwrap().finish().unwrap()
}

fn names_in(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn modes_times_links_and_long_names_come_back() {
    let (from, to, long) = (tempdir().unwrap(), tempdir().unwrap(), format!("shut/{}", "ü".repeat(100)));
    let names = ["shut", &long, "link"];
    fs::create_dir(from.path().join("shut")).unwrap();
    fs::write(from.path().join(&long), "text").unwrap();
    symlink("/usr/bin/python", from.path().join("link")).unwrap();
    for (name, mode) in names.iter().zip([0o750, 0o511]) {
        fs::set_permissions(from.path().join(name), Permissions::from_mode(mode)).unwrap();
        filetime::set_file_mtime(from.path().join(name), FileTime::from_unix_time(1_000_000, 123)).unwrap();
    }
    let mut packer = Packer::new(Vec::new(), FAST);
    names.iter().for_each(|name| packer.add(&from.path().join(name), Path::new(name), false).unwrap());
    let archive = packer.finish().unwrap();

    let facts = |root: &Path| {
        names.map(|name| root.join(name).symlink_metadata().map(|it| (it.mode(), it.mtime(), it.mtime_nsec())).unwrap())
    };
    // The second time over the first.
    for _ in 0..2 {
        unpack(&archive[..], to.path()).unwrap();
        assert_eq!(facts(to.path()), facts(from.path()));
    }
    assert_eq!(fs::read_link(to.path().join("link")).unwrap(), Path::new("/usr/bin/python"));
    assert_eq!(fs::read_to_string(to.path().join(&long)).unwrap(), "text");
}

#[test]
fn a_hostile_archive_is_refused_and_leaves_nothing() {
    let base = tempdir().unwrap();
    let (root, victim) = (base.path().join("root"), base.path().join("victim"));
    fs::create_dir(&root).unwrap();
    fs::write(&victim, "mine").unwrap();
    symlink("..", root.join("there")).unwrap();
    let long_name = "a".repeat(1 << 20);
    for (entries, fault) in [
        (vec![(Regular, "../victim", "x")], "outside"),
        (vec![(Regular, "a/../../victim", "x")], "outside"),
        (vec![(Regular, victim.to_str().unwrap(), "x")], "outside"),
        (vec![(Symlink, "up", ".."), (Regular, "up/victim", "x")], "behind a link"),
        (vec![(Symlink, "up", ".."), (Directory, "up", "")], "behind a link"),
        (vec![(Directory, "up", ""), (Symlink, "up", ".."), (Regular, "up/victim", "x")], "a folder is in its place"),
        (vec![(Regular, "there/victim", "x")], "behind a link"),
        (vec![(Symlink, ".", "..")], "a folder is in its place"),
        (vec![(Link, "hard", "../victim")], "no file"),
        (vec![(Fifo, "pipe", "")], "no file"),
        (vec![(Char, "device", "")], "no file"),
        (vec![(Regular, "huge", "")], "at most"),
        (vec![(GNULongName, "././@LongLink", &long_name), (Regular, "a", "x")], "too long"),
    ] {
        let archive = forged(&[&[(Regular, "first/file", "x")], &entries[..]].concat());
        let error = unpack(&archive[..], &root).unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
        assert_eq!(
            (names_in(&root), fs::read_to_string(&victim).unwrap()),
            (vec!["there".to_owned()], "mine".to_owned())
        );
    }

    unpack(&forged(&[(Symlink, "a", "../victim"), (Regular, "a", "x")])[..], &root).unwrap();
    assert_eq!(fs::read_to_string(&victim).unwrap(), "mine");
    assert_eq!(root.join("a").symlink_metadata().unwrap().mode(), 0o100_755, "no longer a link, and not setuid");
}

#[test]
fn a_root_is_not_left_through_a_link_that_the_archive_makes_of_it() {
    let base = tempdir().unwrap();
    let roots = ["a", "a/b"].map(|name| base.path().join("work").join(name));
    for entries in [
        [(Symlink, "0", ".."), (Regular, "0/victim", "x")],
        [(Symlink, "0/b", "../.."), (Regular, "1/victim", "x")],
        [(Regular, "0/a", "x"), (Regular, "2/victim", "x")],
    ] {
        unpack_numbered(&forged(&entries)[..], &roots).unwrap_err();
        assert_eq!(names_in(base.path()), [""; 0]);
    }
}

#[test]
fn an_archive_that_is_cut_anywhere_leaves_nothing() {
    let (archive, root) = (forged(&[(Regular, "a/b", "one"), (Regular, "c", &"two".repeat(999))]), tempdir().unwrap());
    for length in 0..archive.len() {
        assert!(unpack(&archive[..length], root.path()).is_err(), "{length}");
        assert_eq!(names_in(root.path()), [""; 0]);
    }
}

#[test]
fn a_stream_is_decrypted_only_whole() {
    for length in [0, 65_535, 65_536, 140_000] {
        let (plain, mut sealed, mut opened) = (vec![7; length], Vec::new(), Vec::new());
        let key = cipher::encrypt(&plain[..], &mut sealed).unwrap();
        cipher::decrypt(&sealed[..], &mut opened, &key).unwrap();
        assert_eq!(opened, plain);
        for cut in [0, 65_552, sealed.len() - 1].into_iter().filter(|&cut| cut < sealed.len()) {
            assert!(cipher::decrypt(&sealed[..cut], io::sink(), &key).is_err(), "{length} at {cut}");
        }
    }
}

#[test]
fn an_overlay_deletes_only_in_its_checkout() {
    let base = tempdir().unwrap();
    let root = base.path().join("root");
    fs::create_dir(&root).unwrap();
    fs::File::create(base.path().join("victim")).unwrap().write_all(b"mine").unwrap();
    symlink("..", root.join("up")).unwrap();
    for (name, is_refused) in [("../victim", true), ("up/victim", false), (".", false)] {
        let mut sealed = Vec::new();
        let key = overlay::write(&root, &[PathBuf::from(name)], &[], tempfile().unwrap(), &mut sealed).unwrap();
        assert_eq!(overlay::apply(&sealed[..], &key, tempfile().unwrap(), &root).is_err(), is_refused);
        assert_eq!(names_in(base.path()), ["root", "victim"]);
    }
}

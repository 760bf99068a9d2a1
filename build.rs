//! Packs the binary's relocations where the C library can read them. Every job's runner then starts sooner, and every
//! process has almost 2 MB less to keep in memory.

use std::{env, process::Command};

const FIRST_GLIBC_THAT_CAN: [u32; 2] = [2, 36];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_for_this_machine = env::var("HOST") == env::var("TARGET");
    if is_for_this_machine && glibc_version().is_some_and(|version| version[..] >= FIRST_GLIBC_THAT_CAN[..]) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}

fn glibc_version() -> Option<Vec<u32>> {
    let answer = String::from_utf8(Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?.stdout).ok()?;
    answer.trim().strip_prefix("glibc ")?.split('.').map(|number| number.parse().ok()).collect()
}

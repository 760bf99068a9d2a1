//! A step's output, through the runner's decoding, commands and masking.
//!
//! The input is two bytes that say where the reads fall, and then the output.
#![no_main]
#![allow(dead_code)]

#[path = "../../../sandbox-runner/src/output/command.rs"]
mod command;
#[path = "../../../sandbox-runner/src/output/commands.rs"]
mod commands;
#[path = "../../../sandbox-runner/src/output/forms.rs"]
mod forms;
#[path = "../../../sandbox-runner/src/output/mask.rs"]
mod mask;
#[path = "../../../sandbox-runner/src/output/requests.rs"]
mod requests;
#[path = "../../../sandbox-runner/src/output/sieve.rs"]
mod sieve;
#[path = "../../../sandbox-runner/src/output/utf8.rs"]
mod utf8;

use std::sync::{LazyLock, Mutex};

use mask::{MaskedStream, Masks};

/// They overlap, with themselves too. Other secrets come from the input, by `::add-mask`.
const SECRETS: [&str; 4] = ["hunter2!", "2!abab", "ababab", "wörd \"€\""];
/// It is hidden only as a word of its own.
const SHORT_SECRET: &str = "test";

/// Kept from input to input, since their searcher takes long to build.
static MASKS: LazyLock<Mutex<Masks>> = LazyLock::new(|| {
    let mut masks = Masks::default();
    assert!(SECRETS.iter().chain([&SHORT_SECRET]).all(|secret| masks.add(secret)));
    masks.into()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((rhythm, output)) = input.split_first_chunk() else { return };
    let (reads, mut decoder) = (towline_fuzz::reads(output, u16::from_le_bytes(*rhythm)), utf8::Utf8Stream::default());
    let mut pieces: Vec<_> = reads.map(|read| decoder.decode(read).into_owned()).collect();
    pieces.push(decoder.finish().to_owned());
    let whole = pieces.concat();
    assert_eq!(whole, String::from_utf8_lossy(output));

    // Each stage is compared by itself, since an `add-mask` may also hide what came before it in the same read.
    let (log, requests, mut added) = scan(&pieces);
    let (log_at_once, requests_at_once, _) = scan(&[whole]);
    assert_eq!(log.concat(), log_at_once.concat());
    assert_eq!(format!("{requests:?}"), format!("{requests_at_once:?}"));

    hide(&log, &mut added);
    let shown = hide(&log, &mut MASKS.lock().unwrap());
    assert!(!SECRETS.iter().any(|secret| shown.contains(secret)), "{shown}");
});

fn scan(pieces: &[String]) -> (Vec<String>, requests::Requests, Masks) {
    let (mut scanner, mut masks) = (commands::Scanner::new(false), Masks::default());
    let mut log: Vec<_> =
        pieces.iter().map(|piece| scanner.scan(piece, false, &mut masks, |_, _, _| {}).into_owned()).collect();
    log.push(scanner.scan("", true, &mut masks, |_, _, _| {}).into_owned());
    (log, scanner.take_requests(), masks)
}

fn hide(pieces: &[String], masks: &mut Masks) -> String {
    let mut stream = MaskedStream::default();
    let mut shown: String = pieces.iter().map(|piece| stream.push(piece, false, masks).into_owned()).collect();
    shown += &stream.push("", true, masks);
    assert_eq!(shown, masks.apply(&pieces.concat()));
    shown
}

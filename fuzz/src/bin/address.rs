//! A repository's address, and on the next line that of its submodule.
#![no_main]

#[allow(dead_code)]
#[path = "../../../git/src/address.rs"]
mod address;

use address::Address;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, submodule) = input.split_once('\n').unwrap_or((input, "../a"));
    let Ok(address) = Address::parse(text) else { return };
    assert_is_harmless(&address);
    let Ok(joined) = address.join(submodule) else { return };
    assert_is_harmless(&joined);
    if submodule.starts_with("./") || submodule.starts_with("../") {
        assert_eq!((joined.host(), joined.http_origin()), (address.host(), address.http_origin()), "{joined}");
    }
});

fn assert_is_harmless(address: &Address) {
    let text = address.as_str();
    // It is stored as text.
    assert_eq!(Address::parse(text).as_ref(), Ok(address));
    assert!(!text.starts_with('-') && !text.contains(char::is_control));
    // Git would run the remote helper that is named before `::` or `://`.
    let after_name = text.trim_start_matches(|it: char| it.is_ascii_alphanumeric() || "+-.".contains(it));
    let name = &text[..text.len() - after_name.len()];
    assert!(!after_name.starts_with("::"), "{text}");
    assert!(!after_name.starts_with("://") || ["http", "https", "ssh", "git", "file"].contains(&name), "{text}");
}

//! Asks for a secret at the terminal. A paste of several lines is one value.

use std::io::{self, Write};

use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use towline_protocol::input;

/// In tenths of a second. A paste has no pause of this length.
const PAUSE: u8 = 3;
const INTERRUPT: u8 = 3;
const END: u8 = 4;
const ERASE_LINE: u8 = 0x15;

/// Until a line has ended and nothing follows, or Ctrl-D.
pub(crate) fn read_hidden(question: &str, max_bytes: usize) -> io::Result<String> {
    let (terminal, before) = (io::stdin(), tcgetattr(io::stdin())?);
    let mut raw = before.clone();
    // The terminal's own editing would cut a long line, and a signal would leave it without its echo.
    raw.local_modes.remove(LocalModes::ECHO | LocalModes::ICANON | LocalModes::ISIG);
    (raw.special_codes[SpecialCodeIndex::VMIN], raw.special_codes[SpecialCodeIndex::VTIME]) = (0, PAUSE);
    tcsetattr(&terminal, OptionalActions::Now, &raw)?;
    let typed = write!(io::stderr(), "{question}").and_then(|()| read_keys(max_bytes));
    // What is left would reach the shell.
    tcsetattr(&terminal, OptionalActions::Flush, &before)?;
    writeln!(io::stderr())?;
    let text = input::read(&typed?[..], max_bytes)?.replace("\x1b[200~", "").replace("\x1b[201~", "");
    if text.contains(|key: char| key.is_control() && !key.is_whitespace()) {
        return Err(io::Error::other("it has a control character, as from an arrow key; only Backspace works here"));
    }
    Ok(text)
}

fn read_keys(max_bytes: usize) -> io::Result<Vec<u8>> {
    let (mut typed, mut keys) = (Vec::new(), [0; 4_096]);
    while typed.len() <= max_bytes {
        let count = rustix::io::read(io::stdin(), &mut keys)?;
        // A key goes on to its last line, however slowly that comes.
        let text = String::from_utf8_lossy(&typed);
        if count == 0 && text.ends_with('\n') && text.matches("-----BEGIN").count() <= text.matches("-----END").count()
        {
            break;
        } else if count == 0 {
            // It fails once the terminal has gone.
            tcgetattr(io::stdin())?;
        }
        for &key in &keys[..count] {
            match key {
                INTERRUPT => return Err(io::Error::other("it was interrupted")),
                END => return Ok(typed),
                ERASE_LINE => typed.clear(),
                // With all the bytes of its character.
                8 | 0x7f => while typed.pop().is_some_and(|byte| byte & 0xc0 == 0x80) {},
                _ => typed.push(key),
            }
        }
    }
    Ok(typed)
}

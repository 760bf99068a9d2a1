//! Text as the items of a JSON array of lines. They are nearly all the bytes on the wire, and serde would take several
//! calls for each line and each escape.
//!
//! Both ways go by blocks. The special bytes of a block are found at once, and what lies between two of them is copied
//! at a fixed length and then cut back, so that the processor has few branches to guess.

use simdutf8::basic::from_utf8;

const BLOCK: usize = 64;
/// As much again is more than one block can become.
const GATHERED: usize = 2048;
/// A block, and enough behind it for a copy from any of its bytes.
type Window = [u8; 2 * BLOCK + 8];

/// How each special byte is written, and how long that is.
static SPELLINGS: [([u8; 8], usize); 256] = {
    let (mut all, mut byte, digits) = ([([0; 8], 0); 256], 0, b"0123456789abcdef");
    while byte < 0x20 {
        all[byte] = ([b'\\', b'u', b'0', b'0', digits[byte / 16], digits[byte % 16], 0, 0], 6);
        byte += 1;
    }
    all[b'\n' as usize] = (*br#"","     "#, 3);
    all[b'"' as usize] = (*br#"\"      "#, 2);
    all[b'\\' as usize] = (*br"\\      ", 2);
    all[b'\t' as usize] = (*br"\t      ", 2);
    all[b'\r' as usize] = (*br"\r      ", 2);
    all
};

pub(super) fn write(text: &str, json: &mut Vec<u8>) {
    if text.is_empty() {
        return;
    }
    let (bytes, mut padded) = (text.strip_suffix('\n').unwrap_or(text).as_bytes(), [0; _]);
    let mut output = Output { bytes: &mut [0; _], length: 0 };
    output.push(b"\"", 1);
    for start in (0..bytes.len()).step_by(BLOCK) {
        let window = window_of(&bytes[start..], &mut padded);
        let (mut specials, mut done) = (specials_of(window), 0);
        while specials != 0 {
            let place = specials.trailing_zeros() as usize;
            let (spelling, length) = &SPELLINGS[usize::from(window[place])];
            output.push(&window[done..][..BLOCK], place - done);
            output.push(spelling, *length);
            (specials, done) = (specials & (specials - 1), place + 1);
        }
        output.push(&window[done..][..BLOCK], BLOCK.min(bytes.len() - start) - done);
        if output.length >= GATHERED {
            json.extend_from_slice(output.take());
        }
    }
    output.push(b"\"", 1);
    json.extend_from_slice(output.take());
}

/// The lines, each with its end, and what follows the array. `None` for any spelling but that of `write`.
pub(super) fn read(json: &str) -> Option<(String, &str)> {
    let (mut rest, mut padded) = (json.strip_prefix('"')?, [0; _]);
    let mut text = String::with_capacity(json.len());
    let mut output = Output { bytes: &mut [0; _], length: 0 };
    while !rest.is_empty() {
        let window = window_of(rest.as_bytes(), &mut padded);
        let (mut specials, mut done) = (specials_of(window), 0);
        while specials != 0 {
            let place = specials.trailing_zeros() as usize;
            output.push(&window[done..][..BLOCK], place - done);
            let (byte, length) = match *window[place..].first_chunk::<6>()? {
                escape if escape == *br"\u001b" => (0x1b, 6),
                [b'"', b',', b'"', ..] => (b'\n', 3),
                [b'\\', b'u', b'0', b'0', high @ (b'0' | b'1'), low] => {
                    ((high - b'0') << 4 | char::from(low).to_digit(16)? as u8, 6)
                }
                [b'\\', quoted @ (b'"' | b'\\'), ..] => (quoted, 2),
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'"', b']', ..] => {
                    output.push(b"\n", 1);
                    return Some((text + from_utf8(output.take()).ok()?, &rest[place + 2..]));
                }
                _ => return None,
            };
            output.push(&[byte], 1);
            done = place + length;
            specials &= !((u64::MAX >> (BLOCK - length)) << place);
        }
        // Between two characters, so that what is gathered is text.
        let end = rest.floor_char_boundary(BLOCK).max(done);
        output.push(&window[done..][..BLOCK], end - done);
        if output.length >= GATHERED {
            text.push_str(from_utf8(output.take()).ok()?);
        }
        rest = &rest[end..];
    }
    None
}

/// It gathers on the stack, where no copy needs to ask for room.
struct Output<'a> {
    bytes: &'a mut [u8; 2 * GATHERED],
    length: usize,
}

impl Output<'_> {
    /// Keeps the first `length` of `bytes`.
    #[inline(always)]
    fn push(&mut self, bytes: &[u8], length: usize) {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += length;
    }

    #[inline(always)]
    fn take(&mut self) -> &[u8] {
        &self.bytes[..std::mem::take(&mut self.length)]
    }
}

/// Near their end, a copy with spaces behind it.
#[inline(always)]
fn window_of<'a>(bytes: &'a [u8], padded: &'a mut Window) -> &'a Window {
    bytes.first_chunk().unwrap_or_else(|| {
        padded.fill(b' ');
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    })
}

/// A bit for each byte of the block that cannot stand in a JSON string.
#[inline(always)]
fn specials_of(window: &Window) -> u64 {
    let flags: [u8; BLOCK] = std::array::from_fn(|place| u8::from(matches!(window[place], ..b' ' | b'"' | b'\\')));
    // The product has the lowest bits of the eight bytes side by side in its highest.
    let bits = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |all, eight| all << 8 | bits(eight))
}

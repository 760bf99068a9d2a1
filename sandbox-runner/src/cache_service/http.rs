//! As much of HTTP/1.1 as the cache's clients use: one request on each connection.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

use serde_json::Value as Json;

const MAX_HEAD_BYTES: u64 = 64 * 1024;
const MAX_HEADERS: usize = 64;
/// A client that is silent for longer gives its thread back.
const MAX_STALL: Duration = Duration::from_secs(120);
/// Of a body that is refused. A client that is still sending would not see the answer.
const MAX_DISCARDED_BYTES: u64 = 256 << 20;

pub(super) struct Request<'r> {
    pub(super) method: &'r str,
    pub(super) path: &'r str,
    query: &'r str,
    headers: &'r [httparse::Header<'r>],
    pub(super) body: &'r mut dyn Read,
}

pub(super) enum Response {
    Empty,
    Json(u16, Json),
    File(File),
}

/// A body that comes in chunks.
struct Chunked<R> {
    inner: R,
    /// Of the present chunk; `None` after the last.
    left: Option<u64>,
}

impl Request<'_> {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        header(self.headers, name)
    }

    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        let value = self.query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
        Some(percent_encoding::percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned())
    }
}

pub(super) fn serve(mut stream: &TcpStream, answer: impl FnOnce(Request<'_>) -> Response) -> io::Result<()> {
    stream.set_read_timeout(Some(MAX_STALL)).and(stream.set_write_timeout(Some(MAX_STALL)))?;
    let (mut input, mut head) = (BufReader::new(stream), Vec::new());
    let mut limited = (&mut input).take(MAX_HEAD_BYTES);
    while !head.ends_with(b"\r\n\r\n") && limited.read_until(b'\n', &mut head)? > 0 {}
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut parsed = httparse::Request::new(&mut headers);
    let (Ok(httparse::Status::Complete(_)), Some(method), Some(target)) =
        (parsed.parse(&head), parsed.method, parsed.path)
    else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let (headers, (path, query)) = (&*parsed.headers, target.split_once('?').unwrap_or((target, "")));
    if header(headers, "expect").is_some() {
        stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
    }
    let mut body: Box<dyn Read> = match header(headers, "transfer-encoding") {
        Some(_) => Box::new(Chunked { inner: input, left: Some(0) }),
        None => Box::new(input.take(header(headers, "content-length").and_then(|it| it.parse().ok()).unwrap_or(0))),
    };
    let response = answer(Request { method, path, query, headers, body: &mut body });
    io::copy(&mut body.take(MAX_DISCARDED_BYTES), &mut io::sink())?;

    let head = |status: u16, kind: &str, length: u64| {
        format!("HTTP/1.1 {status} \r\nConnection: close\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\r\n")
    };
    match response {
        Response::Empty => stream.write_all(b"HTTP/1.1 204 \r\nConnection: close\r\n\r\n"),
        Response::Json(status, json) => {
            let text = json.to_string();
            stream.write_all((head(status, "application/json", text.len() as u64) + &text).as_bytes())
        }
        Response::File(mut file) => {
            stream.write_all(head(200, "application/octet-stream", file.metadata()?.len()).as_bytes())?;
            io::copy(&mut file, &mut stream).map(drop)
        }
    }
}

fn header<'h>(headers: &[httparse::Header<'h>], name: &str) -> Option<&'h str> {
    std::str::from_utf8(headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?.value).ok()
}

impl<R: BufRead> Read for Chunked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == Some(0) {
            let Ok(httparse::Status::Complete((_, size))) = httparse::parse_chunk_size(&self.line()?) else {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "a chunk has no size"));
            };
            self.left = Some(size).filter(|&size| size > 0);
            if size == 0 {
                self.line()?;
            }
        }
        let Some(left) = self.left.filter(|_| !buffer.is_empty()) else { return Ok(0) };
        let length = (&mut self.inner).take(left).read(buffer)?;
        self.left = Some(left - length as u64);
        match length {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ if self.left == Some(0) => self.line().map(|_| length),
            _ => Ok(length),
        }
    }
}

impl<R: BufRead> Chunked<R> {
    fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.inner).take(1024).read_until(b'\n', &mut line).map(|_| line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> io::Result<String> {
        io::read_to_string(Chunked { inner: text.as_bytes(), left: Some(0) })
    }

    #[test]
    fn chunks_are_joined_and_a_body_that_is_cut_short_is_an_error() {
        assert_eq!(read("3\r\na\r\n\r\nA;x=y\r\n0123456789\r\n0\r\n\r\nnext").unwrap(), "a\r\n0123456789");
        for cut in ["", "3\r\nab", "3\r\nabc\r\n", "x\r\n"] {
            assert!(read(cut).is_err(), "{cut:?}");
        }
    }
}

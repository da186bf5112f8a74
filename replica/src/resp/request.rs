//! Reads the requests of the Redis protocol: arrays of bulk strings, and inline commands.

use std::ops::Range;

use bytes::{Bytes, BytesMut};

/// The largest request, with its framing. Its commands are shorter, so they fit one batch.
pub const MAX_REQUEST: usize = racs_consensus::MAX_BATCH_BYTES;
/// The most words in a request, the command's name included.
pub const MAX_WORDS: usize = 16 << 10;
const MAX_INLINE: usize = 16 << 10;
/// A type byte, a 64-bit number and a line ending.
const MAX_NUMBER_LINE: usize = 1 + 20 + 2;

/// Input after which the start of the next request cannot be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("a request may have at most {} MiB", MAX_REQUEST >> 20)]
    TooLarge,
    #[error("a request may have at most {MAX_WORDS} arguments")]
    TooManyWords,
    #[error("an inline request may have at most {} KiB", MAX_INLINE >> 10)]
    LongInline,
    #[error("an inline request cannot have quotes: send an array of bulk strings")]
    QuotedInline,
    #[error("expected an array of bulk strings")]
    Malformed,
}

/// Remembers how far it got, so that a request that trickles in is read only once.
#[derive(Debug, Default)]
pub struct RequestParser {
    at: usize,
    expected: Option<usize>,
    words: Vec<Range<usize>>,
}

impl RequestParser {
    /// Takes the next request off the front of `input`, as its words. There may be none.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        let complete = match input.first() {
            None => false,
            Some(b'*') => self.array(input)?,
            Some(_) => self.inline(input)?,
        };
        if !complete {
            return Ok(None);
        }
        let request = input.split_to(self.at).freeze();
        (self.at, self.expected) = (0, None);
        let words = self.words.drain(..).map(|word| request.slice(word));
        Ok(Some(words.collect()))
    }

    fn array(&mut self, input: &[u8]) -> Result<bool, ProtocolError> {
        if self.expected.is_none() {
            let Some((count, end)) = number(input, 0, b'*')? else {
                return Ok(false);
            };
            if count > MAX_WORDS {
                return Err(ProtocolError::TooManyWords);
            }
            (self.at, self.expected) = (end, Some(count));
        }
        while Some(self.words.len()) < self.expected {
            let Some((length, start)) = number(input, self.at, b'$')? else {
                return Ok(false);
            };
            if length.saturating_add(start + 2) > MAX_REQUEST {
                return Err(ProtocolError::TooLarge);
            }
            let end = start + length;
            match input.get(end..end + 2) {
                None => return Ok(false),
                Some(b"\r\n") => self.words.push(start..end),
                Some(_) => return Err(ProtocolError::Malformed),
            }
            self.at = end + 2;
        }
        Ok(true)
    }

    fn inline(&mut self, input: &[u8]) -> Result<bool, ProtocolError> {
        let visible = input.len().min(MAX_INLINE);
        let Some(length) = input[self.at..visible].iter().position(|&b| b == b'\n') else {
            self.at = visible;
            return match visible {
                MAX_INLINE => Err(ProtocolError::LongInline),
                _ => Ok(false),
            };
        };
        self.at += length + 1;
        let mut start = 0;
        for word in input[..self.at].split(u8::is_ascii_whitespace) {
            match word.first() {
                Some(b'"' | b'\'') => return Err(ProtocolError::QuotedInline),
                Some(_) => self.words.push(start..start + word.len()),
                None => {}
            }
            start += word.len() + 1;
        }
        Ok(true)
    }
}

/// The number on the line at `at`, which starts with `kind`, and where the next line starts.
fn number(input: &[u8], at: usize, kind: u8) -> Result<Option<(usize, usize)>, ProtocolError> {
    let visible = &input[at..input.len().min(at + MAX_NUMBER_LINE)];
    let Some(end) = visible.iter().position(|&byte| byte == b'\n') else {
        return match visible.len() {
            MAX_NUMBER_LINE => Err(ProtocolError::Malformed),
            _ => Ok(None),
        };
    };
    let value = match &visible[..end] {
        [first, digits @ .., b'\r'] if *first == kind => str::from_utf8(digits).ok(),
        _ => None,
    };
    let value = value.and_then(|digits| digits.parse().ok());
    Ok(Some((value.ok_or(ProtocolError::Malformed)?, at + end + 1)))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn parse(stream: &[u8], step: usize) -> Result<Vec<Vec<Bytes>>, ProtocolError> {
        let (mut parser, mut input) = (RequestParser::default(), BytesMut::new());
        let mut requests = Vec::new();
        for piece in stream.chunks(step) {
            input.extend_from_slice(piece);
            while let Some(request) = parser.next(&mut input)? {
                requests.push(request);
            }
        }
        Ok(requests)
    }

    #[test]
    fn inline_requests_split_on_spaces() {
        let requests = parse(b"PING\r\n\r\n set  it's 1\n", 2).unwrap();
        assert_eq!(requests, [vec!["PING"], vec![], vec!["set", "it's", "1"]]);
    }

    #[test]
    fn a_request_past_a_limit_is_refused_from_its_header() {
        use ProtocolError::*;
        for (input, error) in [
            (&b"*2\r\n$3\r\nGET\r\n$2097152\r\n"[..], TooLarge),
            (b"*1\r\n$18446744073709551615\r\n", TooLarge),
            (b"*16385\r\n", TooManyWords),
            (b"*1\r\n$-1\r\n", Malformed),
            (b"*1\r\n:1\r\n", Malformed),
            (b"*1\r\n$1\r\nabc", Malformed),
            (b"*11111111111111111111111111", Malformed),
            (b"SET a \"b c\"\r\n", QuotedInline),
            (&[b'a'; MAX_INLINE], LongInline),
        ] {
            assert_eq!(parse(input, 5), Err(error), "{}", input.escape_ascii());
        }
    }

    proptest! {
        #[test]
        fn binary_requests_survive_any_split(
            requests in vec(vec(vec(any::<u8>(), 0..20), 1..5), 0..5),
            step in 1..40usize,
        ) {
            let encode = |words: &Vec<Vec<u8>>| {
                let mut command = redis::Cmd::new();
                for word in words {
                    command.arg(&word[..]);
                }
                command.get_packed_command()
            };
            let stream: Vec<u8> = requests.iter().flat_map(encode).collect();
            prop_assert_eq!(parse(&stream, step).unwrap(), requests);
        }

        #[test]
        fn garbage_reads_the_same_however_it_is_split(
            stream in "([*$][0-3-]\r\n|[a \"\r\n*$]){0,30}",
            step in 1..9usize,
        ) {
            prop_assert_eq!(parse(stream.as_bytes(), step), parse(stream.as_bytes(), 1000));
        }
    }
}

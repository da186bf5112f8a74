//! Reads the requests of the Redis protocol: arrays of bulk strings, and inline commands.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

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
    #[error("unbalanced quotes in request")]
    QuotedInline,
    #[error("expected an array of bulk strings")]
    Malformed,
}

/// Remembers how far it got, so that a request that trickles in is not read again and again.
#[derive(Debug, Default)]
pub struct RequestParser {
    /// Where the next word's header starts, or how far an inline request has no end.
    at: usize,
    /// How many words of an array start at `at` or later.
    words_left: Option<usize>,
    /// Where the word ends that is arriving.
    word_end: Option<usize>,
    skipping: bool,
}

impl RequestParser {
    /// Takes the next request off the front of `input`, as its words. There may be none.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        match input.first() {
            None => return Ok(None),
            Some(b'*') => {}
            Some(_) => return self.inline(input),
        }
        // The places of many short words would be larger than the request, so they are not kept
        // while it arrives.
        if self.at > 0 {
            if !self.array(input, drop)? {
                return Ok(None);
            }
            *self = Self::default();
        }
        let mut words = Vec::new();
        if !self.array(input, |word| words.push(word))? {
            return Ok(None);
        }
        let request = input.split_to(std::mem::take(self).at).freeze();
        Ok(Some(words.into_iter().map(|w| request.slice(w)).collect()))
    }

    /// How much input the request that is arriving has at least.
    pub(super) fn at_least(&self) -> usize {
        self.word_end.unwrap_or(self.at)
    }

    /// How much input the request that is arriving can have.
    pub(super) fn at_most(&self) -> usize {
        match (self.words_left, self.word_end) {
            (Some(1), Some(end)) => end,
            (None, _) if self.at > 0 => MAX_INLINE,
            _ => MAX_REQUEST,
        }
    }

    /// Gives up the request that is arriving. [`discard`](Self::discard) then finds its end.
    pub(super) fn skip(&mut self) {
        self.skipping = true;
    }

    pub(super) fn is_skipping(&self) -> bool {
        self.skipping
    }

    /// Drops what has arrived of the request that was given up. Returns whether that was all.
    pub(super) fn discard(&mut self, input: &mut BytesMut) -> Result<bool, ProtocolError> {
        let Some(words_left) = &mut self.words_left else {
            let was_read = self.next(input)?.is_some();
            self.skipping = !was_read;
            return Ok(was_read);
        };
        self.word_end = None;
        loop {
            let dropped = self.at.min(input.len());
            input.advance(dropped);
            self.at -= dropped;
            if (self.at, *words_left) == (0, 0) {
                *self = Self::default();
                return Ok(true);
            }
            let Some(word) = word_at(input, 0)? else {
                return Ok(false);
            };
            (self.at, *words_left) = (word.end + 2, *words_left - 1);
        }
    }

    fn array(
        &mut self,
        input: &[u8],
        mut found: impl FnMut(Range<usize>),
    ) -> Result<bool, ProtocolError> {
        if self.words_left.is_none() {
            let Some((count, end)) = number(input, 0, b'*')? else {
                return Ok(false);
            };
            if count > MAX_WORDS {
                return Err(ProtocolError::TooManyWords);
            }
            (self.at, self.words_left) = (end, Some(count));
        }
        while let Some(left @ 1..) = self.words_left {
            let Some(word) = word_at(input, self.at)? else {
                return Ok(false);
            };
            let end = word.end + 2;
            self.word_end = Some(end);
            match input.get(word.end..end) {
                None => return Ok(false),
                Some(b"\r\n") => found(word),
                Some(_) => return Err(ProtocolError::Malformed),
            }
            (self.at, self.words_left, self.word_end) = (end, Some(left - 1), None);
        }
        Ok(true)
    }

    fn inline(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        let visible = input.len().min(MAX_INLINE);
        let Some(length) = input[self.at..visible].iter().position(|&b| b == b'\n') else {
            self.at = visible;
            return match visible {
                MAX_INLINE => Err(ProtocolError::LongInline),
                _ => Ok(None),
            };
        };
        let line = input.split_to(std::mem::take(self).at + length + 1);
        let (mut rest, mut words) = (line.trim_ascii(), Vec::new());
        while !rest.is_empty() {
            let word = inline_word(&mut rest).ok_or(ProtocolError::QuotedInline)?;
            words.push(word.into());
            rest = rest.trim_ascii_start();
        }
        Ok(Some(words))
    }
}

/// Takes a word off a line, with the quotes and escapes of Redis.
fn inline_word(line: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    let quote = loop {
        match line.split_off_first() {
            Some(&quote @ (b'"' | b'\'')) => break quote,
            Some(&byte) if !byte.is_ascii_whitespace() => word.push(byte),
            _ => return Some(word),
        }
    };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    loop {
        let byte;
        (byte, *line) = match (quote, *line) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let (Some(high), Some(low)) = (digit(high), digit(low)) =>
            {
                ((high << 4 | low) as u8, rest)
            }
            (b'"', [b'\\', letter, rest @ ..]) => {
                let control = b"nrtba".iter().position(|known| known == letter);
                (control.map_or(*letter, |at| b"\n\r\t\x08\x07"[at]), rest)
            }
            (_, [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                *line = rest;
                return rest
                    .first()
                    .is_none_or(u8::is_ascii_whitespace)
                    .then_some(word);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        word.push(byte);
    }
}

/// Where the word lies whose header is at `at`, once that header has arrived.
fn word_at(input: &[u8], at: usize) -> Result<Option<Range<usize>>, ProtocolError> {
    let Some((length, start)) = number(input, at, b'$')? else {
        return Ok(None);
    };
    match length.saturating_add(start + 2) {
        ..=MAX_REQUEST => Ok(Some(start..start + length)),
        _ => Err(ProtocolError::TooLarge),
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
        let requests = parse(b"PING\r\n\r\n set  k 1\n", 2).unwrap();
        assert_eq!(requests, [vec!["PING"], vec![], vec!["set", "k", "1"]]);
    }

    #[test]
    fn inline_requests_are_quoted_as_in_redis() {
        let line = br#"SET "" '' "a b\x41\xZ\n\"\\" 'it\'s\n' k"e y""#;
        let requests = parse(&[&line[..], b"\r\n"].concat(), 3).unwrap();
        let words = ["SET", "", "", "a bAxZ\n\"\\", "it's\\n", "ke y"];
        assert_eq!(requests, [words]);
    }

    #[test]
    fn the_request_after_one_that_is_skipped_from_any_point_is_read() {
        for skipped in [&b"*2\r\n$3\r\nGET\r\n$5\r\n*1\r\n$\r\n"[..], b"GET a b\r\n"] {
            for seen in 1..skipped.len() {
                let (mut parser, mut input) = (RequestParser::default(), skipped[..seen].into());
                assert_eq!(parser.next(&mut input), Ok(None));
                parser.skip();
                for byte in &skipped[seen..] {
                    assert_eq!(parser.discard(&mut input), Ok(false));
                    input.extend_from_slice(&[*byte]);
                }
                input.extend_from_slice(b"PING\n");
                assert_eq!(parser.discard(&mut input), Ok(true));
                assert_eq!(parser.next(&mut input), Ok(Some(vec!["PING".into()])));
            }
        }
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
            (b"SET a \"b c\r\n", QuotedInline),
            (b"SET a 'b'c\r\n", QuotedInline),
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

//! `GET`, `SET` and a script for compare-and-set in RESP2, the Redis protocol, pipelined.

use std::collections::VecDeque;
use std::fmt::Write;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use racs_results::history::Action;
use racs_store::Cas;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;

use crate::connection::MAX_ANSWER;
use crate::{Answer, Connection, Request};

const READ_SIZE: usize = 64 << 10;
const MAX_LINE: usize = 4096;
/// The errors with which Redis and RedisRaft say that a later try may succeed.
const PASSING: [&str; 6] = [
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "NOLEADER",
    "TIMEOUT",
    "TRYAGAIN",
];

/// The `resp` driver.
pub struct Resp {
    stream: TcpStream,
    unsent: BytesMut,
    unread: BytesMut,
    /// Each request's ticket and kind. Replies come in this order.
    expected: VecDeque<(u64, Action)>,
}

impl Connection for Resp {
    const MAX_CONNECTIONS: usize = 64;
    const MOST_A_CLIENT: usize = Self::MAX_CONNECTIONS;

    async fn open(stream: TcpStream) -> io::Result<Self> {
        Ok(Self {
            stream,
            unsent: BytesMut::new(),
            unread: BytesMut::new(),
            expected: VecDeque::new(),
        })
    }

    fn send(&mut self, ticket: u64, request: &Request) {
        match &request.value {
            Some(value) => self.queue(ticket, Action::Put, [b"SET", &request.key[..], value]),
            None => self.queue(ticket, Action::Get, [b"GET", &request.key[..]]),
        }
    }

    fn send_cas(&mut self, ticket: u64, write: &Request, from: Option<&Bytes>) -> io::Result<()> {
        let to = write.value.as_deref().unwrap_or_default();
        let cas = Cas::new(&write.key, from.map(|from| &from[..]), to);
        self.queue(ticket, Action::Cas, cas.redis_words());
        Ok(())
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(u64, Answer)>> {
        loop {
            if let Some(answer) = parse(&mut self.unread)? {
                return Poll::Ready(self.match_up(answer));
            }
            while !self.unsent.is_empty()
                && let Poll::Ready(sent) = Pin::new(&mut self.stream).poll_write(cx, &self.unsent)
            {
                self.unsent.advance(sent?);
            }
            self.unread.reserve(READ_SIZE);
            if ready!(pin!(self.stream.read_buf(&mut self.unread)).poll(cx))? == 0 {
                return Poll::Ready(Err(io::Error::other("it closed the connection")));
            }
        }
    }
}

impl Resp {
    fn queue<'a, W>(&mut self, ticket: u64, action: Action, words: W)
    where
        W: IntoIterator<Item = &'a [u8]> + Clone,
    {
        // Writing to memory cannot fail.
        let _ = write!(self.unsent, "*{}\r\n", words.clone().into_iter().count());
        for word in words {
            let _ = write!(self.unsent, "${}\r\n", word.len());
            self.unsent.put_slice(word);
            self.unsent.put_slice(b"\r\n");
        }
        self.expected.push_back((ticket, action));
    }

    fn match_up(&mut self, answer: Answer) -> io::Result<(u64, Answer)> {
        match (self.expected.pop_front(), answer) {
            (None, Answer::Failed(reason)) => Err(io::Error::other(reason)),
            (None, _)
            | (Some((_, Action::Put)), Answer::Read(_))
            | (Some((_, Action::Get)), Answer::Written) => {
                Err(io::Error::other("a reply does not fit its request"))
            }
            (Some((ticket, _)), answer) => Ok((ticket, answer)),
        }
    }
}

/// Takes the first reply out of `input`, once it is whole.
fn parse(input: &mut BytesMut) -> io::Result<Option<Answer>> {
    let foreign = |input: &[u8]| {
        let start = input[..input.len().min(40)].escape_ascii();
        io::Error::other(format!("\"{start}\" is no RESP2 reply to GET or SET"))
    };
    let mut pairs = input.windows(2).take(MAX_LINE);
    let Some(end) = pairs.position(|pair| pair == b"\r\n") else {
        return match input.len() > MAX_LINE {
            true => Err(foreign(input)),
            false => Ok(None),
        };
    };
    let body = end + 2;
    let answer = match &input[..end] {
        b"+OK" => Answer::Written,
        b"$-1" => Answer::Read(None),
        [b'-', reason @ ..] => error(String::from_utf8_lossy(reason).into_owned()),
        [b'$', length @ ..] => {
            let length = str::from_utf8(length).ok().and_then(|n| n.parse().ok());
            let length = length.filter(|&length: &usize| length <= MAX_ANSWER);
            let length = length.ok_or_else(|| foreign(input))?;
            return match input.get(body + length..body + length + 2) {
                None => Ok(None),
                Some(b"\r\n") => {
                    let reply = input.split_to(body + length + 2).freeze();
                    Ok(Some(Answer::Read(Some(reply.slice(body..body + length)))))
                }
                Some(_) => Err(foreign(input)),
            };
        }
        _ => return Err(foreign(input)),
    };
    input.advance(body);
    Ok(Some(answer))
}

fn error(reason: String) -> Answer {
    let mut words = reason.split_whitespace();
    match (words.next(), words.next_back()) {
        (Some("MOVED"), Some(address)) => Answer::Moved(address.into()),
        (Some(code), _) if PASSING.contains(&code) => Answer::Unavailable(reason),
        _ => Answer::Failed(reason),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse_in_pieces(bytes: &[u8], size: usize) -> Result<Vec<Answer>, io::ErrorKind> {
        let (mut input, mut answers) = (BytesMut::new(), Vec::new());
        for piece in bytes.chunks(size) {
            input.put_slice(piece);
            while let Some(answer) = parse(&mut input).map_err(|error| error.kind())? {
                answers.push(answer);
            }
        }
        Ok(answers)
    }

    #[test]
    fn errors_are_told_apart() {
        let bytes = b"-MOVED 0 10.0.0.1:7\r\n-NOLEADER yet\r\n-ERR no\r\n$-1\r\n";
        let expected = [
            Answer::Moved("10.0.0.1:7".into()),
            Answer::Unavailable("NOLEADER yet".into()),
            Answer::Failed("ERR no".into()),
            Answer::Read(None),
        ];
        assert_eq!(parse_in_pieces(bytes, 3), Ok(expected.into()));
    }

    #[test]
    fn another_protocol_or_an_endless_reply_is_refused_at_once() {
        let endless = [b'-'; MAX_LINE + 1];
        for bytes in [
            &b"HTTP/1.1 400\r\n"[..],
            b"$2000000\r\n",
            b"$1\r\nabcd",
            &endless,
        ] {
            assert!(parse_in_pieces(bytes, 1).is_err());
        }
    }

    proptest! {
        #[test]
        fn any_value_is_read_however_it_is_split(
            value in prop::collection::vec(prop_oneof![Just(b'\r'), Just(b'\n'), any::<u8>()], 0..40),
            size in 1..60usize,
        ) {
            let header = format!("${}\r\n", value.len());
            let bytes = [header.as_bytes(), &value, b"\r\n+OK\r\n"].concat();
            let expected = vec![Answer::Read(Some(value.into())), Answer::Written];
            prop_assert_eq!(parse_in_pieces(&bytes, size), Ok(expected));
        }

        #[test]
        fn any_bytes_read_the_same_whole_as_split(text in "(\r\n|[-+$*01\r\n]|OK|é){0,20}") {
            let bytes = text.as_bytes();
            prop_assert_eq!(parse_in_pieces(bytes, 1), parse_in_pieces(bytes, 100));
        }
    }
}

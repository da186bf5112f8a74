//! `Range`, `Put` and `Txn` of etcd's v3 gRPC API: one HTTP/2 stream each, on one connection.

mod messages;

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::stream::{FuturesUnordered, StreamExt};
use h2::client::{ResponseFuture, SendRequest};
use http::{HeaderMap, Uri};
use prost::Message;
use racs_results::history::Action;
use tokio::net::TcpStream;

use self::messages::{KeyAndValue, RangeResponse, TxnRequest, TxnResponse};
use crate::connection::MAX_ANSWER;
use crate::{Answer, Connection, Request};

/// The default of 64 KiB would hold answers back for a round trip.
const WINDOW: u32 = 16 << 20;
/// A flag for compression, and a length.
const PREFIX: usize = 5;
/// gRPC's status for an error that may pass.
const UNAVAILABLE: &str = "14";

type Call = Pin<Box<dyn Future<Output = (u64, Answer)>>>;

/// The `etcd` driver. Its reads are linearizable.
pub struct Etcd {
    connection: h2::client::Connection<TcpStream>,
    sender: SendRequest<Bytes>,
    range: Uri,
    put: Uri,
    txn: Uri,
    serializable: bool,
    unsent: VecDeque<(u64, Action, Bytes)>,
    calls: FuturesUnordered<Call>,
}

/// The `etcd-serializable` driver. A replica answers its reads alone, so they may be stale.
pub struct SerializableEtcd(Etcd);

impl Connection for SerializableEtcd {
    async fn open(stream: TcpStream) -> io::Result<Self> {
        Ok(Self(Etcd {
            serializable: true,
            ..Etcd::open(stream).await?
        }))
    }

    fn send(&mut self, ticket: u64, request: &Request) {
        self.0.send(ticket, request);
    }

    fn send_cas(&mut self, ticket: u64, write: &Request, from: Option<&Bytes>) -> io::Result<()> {
        self.0.send_cas(ticket, write, from)
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(u64, Answer)>> {
        self.0.poll_answer(cx)
    }
}

impl Connection for Etcd {
    async fn open(stream: TcpStream) -> io::Result<Self> {
        let address = stream.peer_addr()?;
        let uri = |method| {
            let uri = format!("http://{address}/etcdserverpb.KV/{method}");
            Uri::try_from(uri).map_err(io::Error::other)
        };
        let handshake = h2::client::Builder::new()
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_header_list_size(16 << 10)
            .enable_push(false)
            .handshake(stream);
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        Ok(Self {
            connection,
            sender,
            range: uri("Range")?,
            put: uri("Put")?,
            txn: uri("Txn")?,
            serializable: false,
            unsent: VecDeque::new(),
            calls: FuturesUnordered::new(),
        })
    }

    fn send(&mut self, ticket: u64, request: &Request) {
        let action = request.value.as_ref().map_or(Action::Get, |_| Action::Put);
        let message = frame(&KeyAndValue::new(request, self.serializable));
        self.unsent.push_back((ticket, action, message));
    }

    fn send_cas(&mut self, ticket: u64, write: &Request, from: Option<&Bytes>) -> io::Result<()> {
        let message = frame(&TxnRequest::cas(write, from));
        self.unsent.push_back((ticket, Action::Cas, message));
        Ok(())
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(u64, Answer)>> {
        if let Poll::Ready(Some(answered)) = self.calls.poll_next_unpin(cx) {
            return Poll::Ready(Ok(answered));
        }
        let ended = self.poll_connection(cx);
        // Answers that came just before the end still count.
        if let Poll::Ready(Some(answered)) = self.calls.poll_next_unpin(cx) {
            return Poll::Ready(Ok(answered));
        }
        let cause = ready!(ended).err().map(|error| error.to_string());
        let cause = cause.unwrap_or("it closed the connection".into());
        Poll::Ready(Err(io::Error::other(cause)))
    }
}

impl Etcd {
    /// Is ready when the connection has ended.
    fn poll_connection(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        loop {
            while !self.unsent.is_empty()
                && self.sender.poll_ready(cx)?.is_ready()
                && let Some((ticket, action, message)) = self.unsent.pop_front()
            {
                self.call(ticket, action, message)?;
            }
            let ended = Pin::new(&mut self.connection).poll(cx);
            // A stream opens only when the connection is polled, and the next waits for that.
            if ended.is_ready()
                || self.unsent.is_empty()
                || self.sender.poll_ready(cx)?.is_pending()
            {
                return ended;
            }
        }
    }

    fn call(&mut self, ticket: u64, action: Action, message: Bytes) -> Result<(), h2::Error> {
        let uri = match action {
            Action::Get => &self.range,
            Action::Put => &self.put,
            _ => &self.txn,
        };
        let mut head = http::Request::new(());
        *head.method_mut() = http::Method::POST;
        *head.uri_mut() = uri.clone();
        for (name, value) in [("content-type", "application/grpc"), ("te", "trailers")] {
            let value = http::HeaderValue::from_static(value);
            head.headers_mut().insert(name, value);
        }
        let (response, mut body) = self.sender.send_request(head, false)?;
        body.send_data(message, true)?;
        self.calls.push(Box::pin(async move {
            let answer = receive(response, action).await;
            let broken = |error: h2::Error| Answer::Unavailable(error.to_string());
            (ticket, answer.unwrap_or_else(broken))
        }));
        Ok(())
    }
}

fn frame(message: &impl Message) -> Bytes {
    let mut framed = BytesMut::with_capacity(PREFIX + message.encoded_len());
    framed.put_u8(0);
    framed.put_u32(message.encoded_len() as u32);
    // The buffer has room.
    let _ = message.encode(&mut framed);
    framed.freeze()
}

async fn receive(response: ResponseFuture, action: Action) -> Result<Answer, h2::Error> {
    let (head, mut stream) = response.await?.into_parts();
    let mut body = BytesMut::new();
    while let Some(data) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(data.len())?;
        if body.len() + data.len() > MAX_ANSWER {
            return Ok(Answer::Failed("the answer is over 1 MiB".into()));
        }
        body.put(data);
    }
    // An error comes with no body, and its status in the head.
    let trailers = stream.trailers().await?.unwrap_or(head.headers);
    Ok(interpret(&trailers, body.freeze(), action))
}

fn interpret(trailers: &HeaderMap, body: Bytes, action: Action) -> Answer {
    let text = |name| trailers.get(name).and_then(|value| value.to_str().ok());
    let reason = |status| {
        let message = text("grpc-message").unwrap_or_default();
        format!("{message} (gRPC status {status})")
    };
    match text("grpc-status") {
        Some("0") if action == Action::Put => Answer::Written,
        Some("0") => read(body, action).unwrap_or(Answer::Failed("the answer is garbled".into())),
        Some(UNAVAILABLE) => Answer::Unavailable(reason(UNAVAILABLE)),
        Some(status) => Answer::Failed(reason(status)),
        None => Answer::Failed("the answer is not gRPC".into()),
    }
}

fn read(body: Bytes, action: Action) -> Option<Answer> {
    let ([0, length @ ..], message) = body.split_first_chunk::<PREFIX>()? else {
        return None;
    };
    let whole = u32::from_be_bytes(*length) as usize == message.len();
    let message = whole.then(|| body.slice(PREFIX..))?;
    match action {
        Action::Cas => TxnResponse::decode(message).ok()?.answer(),
        _ => RangeResponse::decode(message).ok().map(Answer::from),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::messages::Stored;
    use super::*;

    fn status(code: &'static str) -> HeaderMap {
        HeaderMap::from_iter([("grpc-status".parse().unwrap(), code.parse().unwrap())])
    }

    #[test]
    fn only_status_zero_is_success_and_only_unavailable_may_pass() {
        let put = |trailers| interpret(&trailers, Bytes::new(), Action::Put);
        assert_eq!(put(status("0")), Answer::Written);
        assert!(matches!(put(status("14")), Answer::Unavailable(_)));
        assert!(matches!(put(status("8")), Answer::Failed(_)));
        assert!(matches!(put(HeaderMap::new()), Answer::Failed(_)));
    }

    proptest! {
        #[test]
        fn a_value_is_read_whole_or_not_at_all(value: Option<Vec<u8>>, cut in 1..6usize) {
            let value = value.map(Bytes::from);
            let kvs = Vec::from_iter(value.clone().map(|value| Stored { value }));
            let body = frame(&RangeResponse { kvs });
            let get = |body| interpret(&status("0"), body, Action::Get);
            prop_assert!(matches!(get(body.slice(..body.len() - cut)), Answer::Failed(_)));
            prop_assert_eq!(get(body), Answer::Read(value));
        }

        #[test]
        fn any_message_is_a_read_or_a_failure(message: Vec<u8>) {
            let body = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
            let answer = interpret(&status("0"), body.into(), Action::Get);
            prop_assert!(matches!(answer, Answer::Read(_) | Answer::Failed(_)));
        }
    }
}

//! The fields that we use of etcd's messages, with their numbers in its `rpc.proto`.

use bytes::Bytes;
use prost::Message;

use crate::{Answer, Request};

/// A `PutRequest` or a `RangeRequest`. The second field of the latter is the end of the range,
/// which a read of one key leaves out.
#[derive(Clone, PartialEq, Message)]
pub(super) struct KeyAndValue {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    value: Option<Bytes>,
    #[prost(bool, tag = "7")]
    serializable: bool,
}

impl KeyAndValue {
    pub fn new(request: &Request, serializable: bool) -> Self {
        Self {
            key: request.key.clone(),
            value: request.value.clone(),
            serializable: serializable && request.value.is_none(),
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    pub kvs: Vec<Stored>,
}

impl From<RangeResponse> for Answer {
    fn from(range: RangeResponse) -> Self {
        Self::Read(range.kvs.into_iter().next().map(|stored| stored.value))
    }
}

/// A `KeyValue`.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Stored {
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
}

/// Each of its lists has one entry.
#[derive(Clone, PartialEq, Message)]
pub(super) struct TxnRequest {
    #[prost(message, required, tag = "1")]
    compare: Compare,
    #[prost(message, required, tag = "2")]
    success: PutOp,
    #[prost(message, required, tag = "3")]
    failure: RangeOp,
}

impl TxnRequest {
    /// Writes if the key holds `from`, and otherwise reads it.
    pub fn cas(write: &Request, from: Option<&Bytes>) -> Self {
        const VERSION: i32 = 0;
        const VALUE: i32 = 3;
        let put = KeyAndValue::new(write, false);
        let range = KeyAndValue {
            value: None,
            ..put.clone()
        };
        Self {
            compare: Compare {
                target: if from.is_some() { VALUE } else { VERSION },
                key: write.key.clone(),
                // An absent key has version 0.
                version: from.is_none().then_some(0),
                value: from.cloned(),
            },
            success: PutOp { put },
            failure: RangeOp { range },
        }
    }
}

/// Its default is to test for equality.
#[derive(Clone, PartialEq, Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "bytes", tag = "3")]
    key: Bytes,
    #[prost(int64, optional, tag = "4")]
    version: Option<i64>,
    #[prost(bytes = "bytes", optional, tag = "7")]
    value: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
struct PutOp {
    #[prost(message, required, tag = "2")]
    put: KeyAndValue,
}

#[derive(Clone, PartialEq, Message)]
struct RangeOp {
    #[prost(message, required, tag = "1")]
    range: KeyAndValue,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct TxnResponse {
    #[prost(bool, tag = "2")]
    succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    responses: Vec<ResponseOp>,
}

impl TxnResponse {
    pub fn answer(mut self) -> Option<Answer> {
        match self.succeeded {
            true => Some(Answer::Written),
            false => self.responses.pop()?.range.map(Answer::from),
        }
    }
}

#[derive(Clone, PartialEq, Message)]
struct ResponseOp {
    #[prost(message, optional, tag = "1")]
    range: Option<RangeResponse>,
}

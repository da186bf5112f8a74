//! The EC2 calls of one region, in plain types, each tried again for as long as that can help.

/// The items of every page. A failure starts the listing over.
macro_rules! pages {
    ($api:expr, $action:literal, $passes:expr, $request:expr) => {{
        let send = || $request.into_paginator().items().send().try_collect();
        $api.call($action, $passes, send).await?
    }};
}

mod create;
mod describe;
mod quota;
mod remove;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use aws_config::SdkConfig;
use aws_credential_types::provider::error::CredentialsError;
use aws_sdk_ec2::Client;
use aws_sdk_ec2::error::{ProvideErrorMetadata, SdkError};
use tokio::time::{Instant, sleep};

pub(crate) use self::create::{Launch, Rule, Source, Traffic};
pub(crate) use self::describe::{Image, InstanceType, Subnet};
use crate::Kind;
use crate::error::{Error, NO_CREDENTIALS, is_out_of_capacity, is_throttled};

/// How long EC2 may take to show a change to every call.
pub(crate) const SETTLING: Duration = Duration::from_secs(5 * 60);
/// How long we bear with throttling and outages while nothing is at stake.
const BRIEFLY: Duration = Duration::from_secs(15);

/// How long a policy that goes by tags may deny a call because a new resource's do not show yet.
const TAGS_SHOW: Duration = Duration::from_secs(8);

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// Ends provisioning at the next point where we know all that exists. Clones share the request.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn check(&self) -> Result<(), Error> {
        match self.0.load(Ordering::Relaxed) {
            true => Err(Error::Stopped),
            false => Ok(()),
        }
    }
}

/// Pauses that grow, up to a deadline.
pub(crate) struct Backoff {
    pause: Duration,
    deadline: Instant,
}

impl Backoff {
    pub fn new(patience: Duration) -> Self {
        Self {
            pause: FIRST_PAUSE,
            deadline: Instant::now() + patience,
        }
    }

    /// False, at once, if the time is up.
    pub async fn wait(&mut self) -> bool {
        if Instant::now() >= self.deadline {
            return false;
        }
        sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        true
    }
}

/// When each resource was created. Unlike an `Instant`, this counts the time that a laptop sleeps.
type Ledger = BTreeMap<(Kind, String), SystemTime>;

#[derive(Clone)]
pub(crate) struct Api {
    pub region: String,
    client: Client,
    quotas: aws_sdk_servicequotas::Client,
    patience: Duration,
    stop: Stop,
    /// Whether the calls that create only ask if they would be allowed.
    dry_run: bool,
    /// What this process created here. A listing may not show it yet.
    created: Arc<Mutex<Ledger>>,
}

impl Api {
    pub fn new(region: &str, config: &SdkConfig) -> Self {
        Self {
            region: region.into(),
            client: Client::new(config),
            quotas: aws_sdk_servicequotas::Client::new(config),
            patience: BRIEFLY,
            stop: Stop::default(),
            dry_run: false,
            created: Arc::default(),
        }
    }

    /// The same region, with other limits on trying again.
    pub fn with(&self, patience: Duration, stop: Stop) -> Self {
        Self {
            patience,
            stop,
            ..self.clone()
        }
    }

    /// The same region, where nothing is created. A call that would work fails with
    /// `DryRunOperation`.
    pub fn rehearsing(&self) -> Self {
        Self {
            dry_run: true,
            ..self.clone()
        }
    }

    pub fn created(&self, kind: Kind) -> BTreeSet<String> {
        let ledger = self.ledger();
        let of_kind = ledger.keys().filter(|entry| entry.0 == kind);
        of_kind.map(|entry| entry.1.clone()).collect()
    }

    /// Whether we created it so recently that EC2 may not show it yet.
    pub fn is_new(&self, kind: Kind, id: &str) -> bool {
        let created = self.ledger().get(&(kind, id.into())).copied();
        created.is_some_and(|created| SystemTime::now() < created + SETTLING)
    }

    pub fn backoff(&self) -> Backoff {
        Backoff::new(self.patience)
    }

    pub fn problem(&self, text: impl std::fmt::Display) -> Error {
        Error::Other(format!("{}: {text}", self.region))
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.created.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn has_just_created(&self) -> bool {
        let newest = self.ledger().values().max().copied();
        newest.is_some_and(|created| SystemTime::now() < created + TAGS_SHOW)
    }

    /// Sends until EC2 answers with success, or with an error that `passes` does not accept.
    async fn call<T, E, F>(
        &self,
        action: &'static str,
        passes: fn(&str) -> bool,
        send: impl Fn() -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, SdkError<E>>>,
        E: ProvideErrorMetadata + std::error::Error + 'static,
    {
        let mut backoff = self.backoff();
        let mut may_have_created = false;
        loop {
            // Giving up on a call that may have worked would hide its result from the clean-up.
            if !may_have_created {
                self.stop.check()?;
            }
            let (error, unanswered) = match Box::pin(send()).await {
                Ok(output) => return Ok(output),
                Err(failure) => self.explain(action, &failure),
            };
            may_have_created |= unanswered && !action.starts_with("Describe");
            let code = error.code();
            let too_new = code == "UnauthorizedOperation" && self.has_just_created();
            let again = unanswered || too_new || is_throttled(code) || passes(code);
            if !again || !backoff.wait().await {
                return Err(error);
            }
        }
    }

    /// Also tells whether the call's outcome is unknown.
    fn explain<E>(&self, action: &'static str, failure: &SdkError<E>) -> (Error, bool)
    where
        E: ProvideErrorMetadata + std::error::Error + 'static,
    {
        let refused = |code: &str, message: &str| Error::Refused {
            region: self.region.clone(),
            action,
            code: code.into(),
            message: message.trim_end().trim_end_matches('.').into(),
        };
        if causes(failure).any(|cause| cause.is::<CredentialsError>()) {
            return (refused(NO_CREDENTIALS, &root_cause(failure)), false);
        }
        let Some(code) = failure.code() else {
            let error = self.problem(format_args!(
                "{action} got no answer ({}); check the network and any AWS_ENDPOINT_URL",
                root_cause(failure)
            ));
            return (error, true);
        };
        let status = failure.raw_response().map(|response| response.status());
        // A lack of capacity also comes with status 500, but is a definite answer.
        let broke = status.is_some_and(|status| status.is_server_error())
            && !is_out_of_capacity(code)
            && !is_throttled(code);
        let message = failure.message().unwrap_or("no message");
        // A denial ends with a kilobyte that only another API can decode.
        let readable = message.split("Encoded authorization failure").next();
        (refused(code, readable.unwrap_or(message)), broke)
    }
}

type Cause = dyn std::error::Error + 'static;

fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |error| error.source())
}

pub(crate) fn root_cause(error: &Cause) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// For a call that no error code makes worth repeating.
fn never(_code: &str) -> bool {
    false
}

/// Takes the refusal with this code for success, as when a call whose reply was lost is repeated.
fn unless<T>(
    outcome: Result<T, Error>,
    harmless: impl Fn(&str) -> bool,
) -> Result<Option<T>, Error> {
    match outcome {
        Err(error) if harmless(error.code()) => Ok(None),
        outcome => outcome.map(Some),
    }
}

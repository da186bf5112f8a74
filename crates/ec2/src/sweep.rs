//! Removes a cluster: all that has its tag, and all that we know we created.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;

use crate::api::{Api, Backoff, SETTLING};
use crate::resource::State;
use crate::{Error, Kind, Resource, Stop, folder};

/// Much is at stake, so even an error that should be final is tried this often.
const ATTEMPTS: usize = 3;
const TERMINATING: Duration = Duration::from_secs(10 * 60);

/// Why a cluster is not gone.
pub(crate) struct Left {
    pub error: Error,
    /// The regions in which its instances may still run.
    pub running_in: Vec<String>,
}

/// Also removes its keys from this machine, once no instance is left to log in to.
pub(crate) async fn everywhere(cluster: &str, apis: &[Api]) -> Result<(), Left> {
    let outcomes = join_all(apis.iter().map(|api| region(api, cluster))).await;
    let still_runs = |(api, outcome): (&Api, &_)| {
        matches!(outcome, Err((Kind::Instance, _))).then(|| api.region.clone())
    };
    let running_in = Vec::from_iter(apis.iter().zip(&outcomes).filter_map(still_runs));
    if running_in.is_empty() {
        folder::remove(cluster);
    }
    let errors = (outcomes.into_iter()).map(|outcome| outcome.map_err(|(_, error)| error));
    Error::gather(errors).map(drop).map_err(|error| Left {
        error: Error::Other(format!(
            "parts of the cluster may be left on EC2: run `racs cloud destroy {cluster}` once \
             this is mended\n{error}"
        )),
        running_in,
    })
}

/// An error comes with the first kind that could not be removed.
async fn region(api: &Api, cluster: &str) -> Result<(), (Kind, Error)> {
    let mut api = api.with(SETTLING, Stop::default());
    let mut first_error = None;
    for kind in Kind::ALL {
        let mut backoff = Backoff::new(SETTLING);
        let mut sweep = Sweep {
            cluster,
            kind,
            unseen: api.created(kind),
        };
        for attempt in 1..=ATTEMPTS {
            let Err(error) = sweep.run(&api).await else {
                break;
            };
            if attempt == ATTEMPTS || !backoff.wait().await {
                first_error.get_or_insert((kind, error));
                // The rest may depend on what is stuck, so it gets a try but no waiting.
                api = api.with(Duration::ZERO, Stop::default());
                break;
            }
        }
    }
    first_error.map_or(Ok(()), Err)
}

/// The removal of one kind of resource from one region.
struct Sweep<'a> {
    cluster: &'a str,
    kind: Kind,
    /// Created by us, and in no listing so far. While they are new, that does not mean gone.
    unseen: BTreeSet<String>,
}

impl Sweep<'_> {
    async fn run(&mut self, api: &Api) -> Result<(), Error> {
        let mut settling = api.backoff();
        let mut terminating = Backoff::new(TERMINATING);
        let mut removed = BTreeSet::new();
        loop {
            let mut listed = match api.list(self.kind, Some(self.cluster)).await {
                Ok(listed) => listed,
                Err(error) => {
                    self.remove_unseen(api).await;
                    return Err(error);
                }
            };
            let is_listed = |id: &str| listed.iter().any(|resource| resource.id == id);
            self.unseen
                .retain(|id| !is_listed(id) && api.is_new(self.kind, id));
            listed.retain(Resource::exists);
            // An instance's own state tells whether the call took effect.
            let pending = |resource: &&Resource| match resource.state {
                State::Running { .. } | State::Present if self.kind == Kind::Instance => true,
                _ => !removed.contains(&resource.id),
            };
            let pending: Vec<_> = listed.iter().filter(pending).collect();
            let removals = pending
                .iter()
                .map(|one| remove(api, one.kind, &one.id, &one.state));
            Error::gather(join_all(removals).await)?;
            removed.extend(pending.iter().map(|resource| resource.id.clone()));
            self.remove_unseen(api).await;

            if !self.unseen.is_empty() && settling.wait().await {
                continue;
            }
            if self.kind != Kind::Instance || listed.is_empty() {
                return Ok(());
            }
            if !terminating.wait().await {
                return Err(api.problem(format_args!("{} is still shutting down", listed[0].id)));
            }
        }
    }

    /// A refusal proves nothing: a policy that goes by tags also refuses what EC2 cannot find.
    async fn remove_unseen(&mut self, api: &Api) {
        for id in self.unseen.clone() {
            if remove(api, self.kind, &id, &State::Present).await == Ok(true) {
                self.unseen.remove(&id);
            }
        }
    }
}

/// Tells whether EC2 found it.
async fn remove(api: &Api, kind: Kind, id: &str, state: &State) -> Result<bool, Error> {
    if kind == Kind::Gateway {
        // A listing may not show a new attachment yet.
        let vpcs = match state {
            State::Attached(vpc) => BTreeSet::from([vpc.clone()]),
            _ => api.created(Kind::Vpc),
        };
        for vpc in vpcs {
            api.detach_gateway(id, &vpc).await?;
        }
    }
    api.remove(kind, id).await
}

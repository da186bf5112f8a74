//! Picks each command's key, as a number.

use rand::RngExt;
use rand::distr::{Bernoulli, Distribution};
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::Zipf;

use crate::{Access, Load};

/// One client's key distribution. Ordinary keys are below `keys`; the hot key is `keys` itself.
#[derive(Debug)]
pub(crate) enum Keys {
    Uniform {
        keys: u64,
    },
    Zipf(Zipf<f64>),
    Conflicts {
        hot: Bernoulli,
        hot_key: u64,
        first_own: u64,
        own: u64,
    },
}

impl Keys {
    pub(crate) fn new(load: &Load) -> Self {
        let keys = load.workload.keys;
        match load.workload.access {
            Access::Uniform => Keys::Uniform { keys },
            Access::Zipf(exponent) => {
                Keys::Zipf(Zipf::new(keys as f64, exponent).expect("the workload is valid"))
            }
            Access::Conflicts(share) => {
                let own = ordinary_keys(load) / load.clients as u64;
                Keys::Conflicts {
                    hot: Bernoulli::new(share).expect("the workload is valid"),
                    hot_key: ordinary_keys(load),
                    first_own: own * load.client as u64,
                    own,
                }
            }
        }
    }

    #[inline]
    pub(crate) fn pick(&self, rng: &mut Xoshiro256PlusPlus) -> u64 {
        match *self {
            Keys::Uniform { keys } => rng.random_range(0..keys),
            Keys::Zipf(zipf) => zipf.sample(rng) as u64 - 1,
            Keys::Conflicts { hot, hot_key, .. } if hot.sample(rng) => hot_key,
            Keys::Conflicts { first_own, own, .. } => first_own + rng.random_range(0..own),
        }
    }
}

/// The key that is picked most, and a share of the commands that it does not exceed.
pub(crate) fn busiest(load: &Load) -> (u64, f64) {
    let keys = load.workload.keys;
    match load.workload.access {
        Access::Conflicts(share) if share > 0.0 => (ordinary_keys(load), share),
        Access::Uniform | Access::Conflicts(_) => (0, 1.0 / keys as f64),
        Access::Zipf(exponent) => {
            let weights = (1..=keys.min(10_000)).map(|rank| (rank as f64).powf(-exponent));
            (0, weights.sum::<f64>().recip())
        }
    }
}

/// Under `conflicts` every client needs a key of its own, however few were asked for.
pub(crate) fn ordinary_keys(load: &Load) -> u64 {
    load.workload.keys.max(load.clients as u64)
}

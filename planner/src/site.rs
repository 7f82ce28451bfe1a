//! Where a store runs: who bills, where the gateway is, and what it has to work with.

use std::{fmt, str::FromStr, time::Duration};

use cloak_pace::Pace;

use crate::{PlanError, Provider, StoreKind, store::Profile};

/// What a trip over the internet adds to each request, in seconds.
const INTERNET_S: f64 = 0.02;

/// The circumstances of a store, none of which its header holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Site {
    /// The kind of store.
    pub store: StoreKind,
    /// Whether it is a folder on the gateway's machine. If so, `store` does not matter.
    pub folder: bool,
    /// Who keeps an S3 bucket. Default: Amazon.
    pub provider: Option<Provider>,
    /// Where the gateway runs. Default: both are priced.
    pub gateway_at: Option<Place>,
    /// The gateway's link to the store, in bits a second. Default: fast enough.
    pub uplink: Option<u64>,
    /// The bytes of disk that the gateway may use. Default: none, or what a mirror needs.
    pub disk_size: Option<u64>,
    /// Whether the disk keeps every block. Default: if that fits and costs no more.
    pub mirror: Option<bool>,
    /// The time between ticks. Default: the shape's interval, around the clock.
    pub pace: Option<Pace>,
    /// How long deletes wait, so that the store can be read as it was. Default: not at all.
    pub retain: Option<Duration>,
}

/// Where the gateway runs, as far as the bill is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// In the provider's own region, which reads do not leave.
    Provider,
    /// Anywhere else, so that reads are billed as egress.
    Elsewhere,
}

impl Site {
    /// A store of that kind, with nothing else known.
    pub fn new(store: StoreKind) -> Self {
        Self {
            store,
            folder: false,
            provider: None,
            gateway_at: None,
            uplink: None,
            disk_size: None,
            mirror: None,
            pace: None,
            retain: None,
        }
    }

    /// Whose prices apply. A folder and the in-process store have none.
    pub fn priced_by(&self) -> Option<Provider> {
        match (self.store, self.provider) {
            _ if self.folder => None,
            (StoreKind::Memory, _) => None,
            (StoreKind::Node, _) => Some(Provider::Own),
            (_, Some(provider)) => Some(provider),
            (StoreKind::S3, None) => Some(Provider::Aws),
            (StoreKind::Express, None) => Some(Provider::AwsExpress),
        }
    }

    pub(crate) fn is_billed(&self) -> bool {
        self.priced_by().is_some_and(Provider::charges)
    }

    pub(crate) fn is_mirror(&self) -> bool {
        self.mirror == Some(true)
    }

    pub(crate) fn profile(&self) -> Profile {
        let mut profile = match (self.store, self.priced_by()) {
            _ if self.folder => Profile::FOLDER,
            (StoreKind::Memory, _) => Profile::MEMORY,
            (StoreKind::Node, _) => Profile::NODE,
            (_, Some(Provider::AwsExpress)) => Profile::EXPRESS,
            (_, Some(Provider::R2)) => Profile::R2,
            _ => Profile::S3,
        };
        // R2's times were taken over the internet to begin with.
        let is_timed_inside = self.is_billed() && self.priced_by() != Some(Provider::R2);
        if is_timed_inside && self.gateway_at == Some(Place::Elsewhere) {
            profile.distance_s = INTERNET_S;
        }
        if let Some(bits) = self.uplink {
            profile.link_bytes_per_s = bits as f64 / 8.0;
        }
        profile
    }
}

impl FromStr for Place {
    type Err = PlanError;

    fn from_str(text: &str) -> Result<Self, PlanError> {
        match &*text.trim().to_ascii_lowercase() {
            "provider" => Ok(Self::Provider),
            "elsewhere" => Ok(Self::Elsewhere),
            _ => Err(PlanError::Invalid(
                "write provider, for a gateway in the bucket's own region, or elsewhere".into(),
            )),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Provider => "provider",
            Self::Elsewhere => "elsewhere",
        })
    }
}

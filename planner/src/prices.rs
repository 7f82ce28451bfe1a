//! The dated price table, and the monthly bill that it gives.

use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use crate::{Estimate, PlanError, StoreKind};

const BUILT_IN: &str = include_str!("prices.toml");
const MAX_PRICE: f64 = 1e9;
const MONTH_S: f64 = 730.0 * 3600.0;
const GB: f64 = (1u64 << 30) as f64;

/// What storage costs. The default is the built-in table.
#[derive(Clone, Debug, Deserialize)]
pub struct Prices {
    date: String,
    s3_standard: BucketPrices,
    s3_express: BucketPrices,
    own_server: ServerPrices,
}

#[derive(Clone, Debug, Deserialize)]
struct BucketPrices {
    get_per_million: f64,
    put_per_million: f64,
    gb_month: f64,
    upload_per_gb: f64,
    download_per_gb: f64,
}

#[derive(Clone, Debug, Deserialize)]
struct ServerPrices {
    gbit_month: f64,
    gb_month: f64,
}

/// US dollars a month for the storage side. The gateway's own host is not in it.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bill {
    /// On S3 Standard.
    pub s3_standard: f64,
    /// On S3 Express One Zone.
    pub s3_express: f64,
    /// On a server of one's own.
    pub own_server: f64,
}

impl Bill {
    /// The amount that applies to `store`.
    pub fn on(&self, store: StoreKind) -> f64 {
        match store {
            StoreKind::S3 => self.s3_standard,
            StoreKind::Express => self.s3_express,
            StoreKind::Node => self.own_server,
            StoreKind::Memory => 0.0,
        }
    }
}

impl Default for Prices {
    fn default() -> Self {
        toml::from_str(BUILT_IN).expect("the built-in table is tested")
    }
}

impl Prices {
    /// The built-in table with the changes in a TOML text.
    pub fn with_changes(text: &str) -> Result<Self, PlanError> {
        Self::merged(text).map_err(PlanError::Invalid)
    }

    /// When the prices were looked up.
    pub fn date(&self) -> &str {
        &self.date
    }

    /// What a month of `estimate` costs.
    pub fn bill(&self, estimate: &Estimate) -> Bill {
        let stored = estimate.bucket_bytes as f64 / GB;
        let on_bucket = |prices: &BucketPrices| {
            let requests = estimate.gets_per_s * prices.get_per_million
                + estimate.puts_per_s * prices.put_per_million;
            let transfer = estimate.bytes_read_per_s * prices.download_per_gb
                + estimate.bytes_written_per_s * prices.upload_per_gb;
            (requests / 1e6 + transfer / GB) * MONTH_S + stored * prices.gb_month
        };
        let gbits = (estimate.bytes_written_per_s * 8e-9).ceil();
        Bill {
            s3_standard: on_bucket(&self.s3_standard),
            s3_express: on_bucket(&self.s3_express),
            own_server: gbits * self.own_server.gbit_month + stored * self.own_server.gb_month,
        }
    }

    fn merged(text: &str) -> Result<Self, String> {
        let changes: Table = text.parse().map_err(|error: toml::de::Error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = before.iter().filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line}: {}", error.message().replace('\n', "; "))
        })?;
        if changes.is_empty() {
            return Err(
                "it sets no price; write a line such as `s3_standard.gb_month = 0.02`".into(),
            );
        }
        let mut table: Table = BUILT_IN.parse().expect("the built-in table is tested");
        if !changes.contains_key("date") {
            let date = format!("{}, with your changes", Self::default().date);
            table.insert("date".into(), date.into());
        }
        merge(&mut table, changes)?;
        table.try_into().map_err(|error| error.to_string())
    }
}

/// Applies `changes`. A misspelt name is refused: ignoring it would give a wrong bill.
fn merge(table: &mut Table, changes: Table) -> Result<(), String> {
    for (name, change) in changes {
        let known = table.keys().cloned().collect::<Vec<_>>().join(", ");
        let Some(value) = table.get_mut(&name) else {
            return Err(format!(
                "{name:?} is not a setting here; these are: {known}"
            ));
        };
        let price = change.as_float().or(change.as_integer().map(|n| n as f64));
        match (value, change) {
            (Value::Table(table), Value::Table(changes)) => merge(table, changes)?,
            (Value::Table(_), _) => return Err(format!("{name} must be a table: [{name}]")),
            (Value::String(date), Value::Datetime(given)) => *date = given.to_string(),
            (Value::String(date), Value::String(given)) if !given.contains(char::is_control) => {
                *date = given;
            }
            (Value::String(_), _) => return Err(format!("{name} must be a date")),
            (value, _) => match price.filter(|price| (0.0..=MAX_PRICE).contains(price)) {
                Some(price) => *value = price.into(),
                None => {
                    return Err(format!(
                        "{name} must be a bare number from 0 to {MAX_PRICE}"
                    ));
                }
            },
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Wishes, choose};

    fn round_estimate() -> Estimate {
        let shape = choose(&Wishes::default(), StoreKind::S3).unwrap();
        Estimate {
            gets_per_s: 1000.0,
            puts_per_s: 10.0,
            bytes_read_per_s: GB / 10.0,
            bytes_written_per_s: GB / 5.0,
            bucket_bytes: 100 << 30,
            ..Estimate::new(&shape, shape.spec().interval, StoreKind::S3)
        }
    }

    fn cents(usd: f64) -> f64 {
        (usd * 100.0).round()
    }

    #[test]
    fn the_bill_adds_requests_transfer_and_space() {
        let bill = Prices::default().bill(&round_estimate());
        assert_eq!(cents(bill.s3_standard), cents(1051.20 + 131.40 + 2.30));
        assert_eq!(
            cents(bill.s3_express),
            cents(78.84 + 29.70 + 157.68 + 1681.92 + 11.0)
        );
        assert_eq!(cents(bill.own_server), cents(2.0 * 60.0 + 8.0));
    }

    #[test]
    fn a_file_changes_only_what_it_names() {
        let prices = Prices::with_changes("[s3_standard]\nget_per_million = 0").unwrap();
        assert_eq!(
            cents(prices.bill(&round_estimate()).s3_standard),
            cents(131.40 + 2.30)
        );
        assert!(prices.date().ends_with("with your changes"));
        assert_eq!(
            Prices::with_changes("date = 2027-01-02").unwrap().date(),
            "2027-01-02"
        );
    }

    #[test]
    fn a_bad_file_is_refused_with_its_cause() {
        let cases = [
            ("", "sets no price"),
            ("[s3_standard]\ngets = 1", "\"gets\" is not a setting here"),
            ("s3_express.gb_month = -1", "gb_month must be a bare number"),
            (
                "s3_express.gb_month = nan",
                "gb_month must be a bare number",
            ),
            (
                "s3_express.gb_month = '$1'",
                "gb_month must be a bare number",
            ),
            ("s3_express = 1", "must be a table"),
            ("\n[own_server]\ngb_month = 0,5", "line 3"),
        ];
        for (text, cause) in cases {
            let error = Prices::with_changes(text).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains('\n'), "{error}");
        }
    }
}

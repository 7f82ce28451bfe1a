//! A shape and its estimate, as text for people and as flags.

use cloak_protocol::{Shape, budgets::for_batch};

use crate::{
    Bill, Budgets, Estimate, Prices, StoreKind,
    units::{Number, Size, Time, Usd},
};

/// A label and its value.
pub(crate) type Row = (&'static str, String);

/// A few aligned lines on `shape`, with its bill if `store` sends one.
pub fn summary(shape: &Shape, store: StoreKind, prices: &Prices) -> String {
    let estimate = Estimate::new(shape, shape.spec().interval, store);
    let mut rows = shape_rows(shape);
    rows.extend(estimate_rows(&estimate));
    if store.is_billed() {
        let usd = Usd(prices.bill(&estimate).on(store));
        let (name, date) = (store.profile().name, prices.date());
        rows.push((
            "Bill on AWS",
            format!("{usd} a month on {name}, used or idle (prices of {date})"),
        ));
    }
    let lines = rows
        .iter()
        .map(|(label, value)| format!("{label:<20}{value}"));
    lines.collect::<Vec<_>>().join("\n")
}

/// The flags that give exactly `shape`, whatever the store.
pub fn shape_flags(shape: &Shape) -> String {
    let spec = shape.spec();
    let by_algorithm_3 = for_batch(spec.capacity, spec.span, shape.batch());
    let batch = if by_algorithm_3.is_ok_and(|budgets| budgets == spec.budgets) {
        ("batch", shape.batch().to_string())
    } else {
        ("budgets", Budgets(spec.budgets.clone()).to_string())
    };
    let flags = [
        ("capacity", capacity(shape).flag()),
        ("block-size", Size(spec.block_size.into()).flag()),
        ("interval", Time(spec.interval).flag()),
        batch,
        ("span", spec.span.to_string()),
        ("depth", spec.depth.to_string()),
        ("write-area", spec.write_area.to_string()),
        ("catalog-area", Size(spec.catalog_area.into()).flag()),
        ("catalog-capacity", Size(spec.catalog_capacity).flag()),
        ("slots-per-object", spec.slots_per_object.to_string()),
    ];
    flags
        .map(|(name, value)| format!("--{name} {value}"))
        .join(" ")
}

fn capacity(shape: &Shape) -> Size {
    Size(shape.spec().capacity * u64::from(shape.spec().block_size))
}

pub(crate) fn shape_rows(shape: &Shape) -> Vec<Row> {
    let spec = shape.spec();
    let count = |count: u32| Number(count.into());
    let (blocks, block_size) = (Number(spec.capacity as f64), Size(spec.block_size.into()));
    let (area, room) = (Size(spec.catalog_area.into()), Size(spec.catalog_capacity));
    vec![
        (
            "Capacity",
            format!("{} ({blocks} x {block_size})", capacity(shape)),
        ),
        (
            "Batch",
            format!(
                "{} slots every {}",
                count(shape.batch()),
                Time(spec.interval)
            ),
        ),
        (
            "Sets",
            format!(
                "{}, span {}, depth {}",
                count(spec.budgets.len() as u32),
                count(spec.span),
                spec.depth
            ),
        ),
        ("Slots per object", count(spec.slots_per_object).to_string()),
        ("Write area", format!("{} blocks", count(spec.write_area))),
        ("Catalog", format!("{room}, {area} a record")),
    ]
}

pub(crate) fn estimate_rows(estimate: &Estimate) -> Vec<Row> {
    let size = |bytes: f64| Size(bytes as u64);
    let ms = |ms: f64| Time::seconds(ms / 1e3);
    let (gets, puts) = (Number(estimate.gets_per_s), Number(estimate.puts_per_s));
    let (down, up) = (
        size(estimate.bytes_read_per_s),
        size(estimate.bytes_written_per_s),
    );
    let (read, write) = (ms(estimate.read_latency_ms), ms(estimate.write_latency_ms));
    let (speed, blocks) = (
        size(estimate.cold_read_bytes_per_s),
        Number(estimate.cold_blocks_per_s),
    );
    vec![
        ("Requests", format!("{gets} GET/s, {puts} PUT/s")),
        ("Bandwidth", format!("{down}/s in, {up}/s out")),
        ("Bucket space", Size(estimate.bucket_bytes).to_string()),
        ("Gateway memory", Size(estimate.memory_bytes).to_string()),
        ("Recovery", Time::seconds(estimate.recovery_s).to_string()),
        ("Median latency", format!("read {read}, write {write}")),
        ("Cold reads", format!("{speed}/s, {blocks} blocks/s")),
    ]
}

pub(crate) fn bill_rows(bill: &Bill) -> Vec<Row> {
    let a_month = |usd| format!("{} a month", Usd(usd));
    vec![
        ("S3 Standard", a_month(bill.s3_standard)),
        ("S3 Express", a_month(bill.s3_express)),
        ("Own server", a_month(bill.own_server)),
    ]
}

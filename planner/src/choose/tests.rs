use super::draft::LOAD_SHARE;
use super::*;
use crate::{Estimate, Needs, Preset, Prices, budgets};

const GIB: u64 = 1 << 30;
const STORES: [StoreKind; 4] = [
    StoreKind::Memory,
    StoreKind::Node,
    StoreKind::S3,
    StoreKind::Express,
];

fn wish(change: impl FnOnce(&mut Wishes)) -> Wishes {
    let mut wishes = Wishes::default();
    change(&mut wishes);
    wishes
}

fn planned(wishes: &Wishes, store: StoreKind) -> (Shape, Estimate) {
    let shape = choose(wishes, store).unwrap_or_else(|error| panic!("{error}: {wishes:?}"));
    let estimate = Model::new(&shape, &Brief::new(wishes.clone(), Site::new(store))).estimate();
    (shape, estimate)
}

fn bytes(shape: &Shape) -> u64 {
    shape.spec().capacity * u64::from(shape.spec().block_size)
}

#[test]
fn the_embedded_store_is_light_and_brisk() {
    let (shape, estimate) = planned(&Wishes::default(), StoreKind::Memory);
    assert_eq!(bytes(&shape), 256 << 20);
    assert!(estimate.cores < 0.02, "{estimate:?}");
    assert!(estimate.read_latency_ms < 60.0 && estimate.write_latency_ms < 45.0);
    assert!(estimate.cold_read_bytes_per_s > 15e6, "{estimate:?}");
}

#[test]
fn s3_stays_under_300_gets_a_second_and_writes_in_one_tick() {
    let (shape, estimate) = planned(&Wishes::default(), StoreKind::S3);
    let spec = shape.spec();
    assert_eq!((bytes(&shape), shape.objects_per_piece()), (GIB, 1));
    assert!(estimate.gets_per_s <= 300.0 && spec.span > 1 && spec.depth > 1);
    assert!(estimate.write_latency_ms < spec.interval.as_millis() as f64);
}

#[test]
fn the_paper_preset_has_the_papers_settings() {
    let wishes = wish(|w| (w.preset, w.capacity) = (Some(Preset::Paper), Some(1_000_000 << 10)));
    for store in STORES {
        let (shape, _) = planned(&wishes, store);
        let spec = shape.spec();
        assert_eq!(
            (
                spec.span,
                spec.depth,
                spec.write_area,
                spec.slots_per_object
            ),
            (1, 1, 0, 1)
        );
        assert_eq!(
            (spec.block_size, spec.interval.as_millis(), shape.batch()),
            (1024, 20, 4000)
        );
        assert_eq!(
            spec.budgets,
            cloak_protocol::budgets::for_batch(1_000_000, 1, 4000).unwrap()
        );
    }
}

#[test]
fn the_catalog_limits_neither_writes_nor_objects_nor_recovery() {
    for (store, preset) in STORES
        .into_iter()
        .flat_map(|s| [(s, None), (s, Some(Preset::Paper))])
    {
        for capacity in [16 << 20, GIB, 100 * GIB] {
            let wishes = wish(|w| (w.preset, w.capacity) = (preset, Some(capacity)));
            let (shape, _) = planned(&wishes, store);
            let (spec, entry) = (shape.spec(), wishes.needs.entry_bytes());
            assert!(u64::from(spec.catalog_area) / 2 >= u64::from(shape.batch()) * entry);
            assert!(spec.catalog_capacity >= spec.capacity * entry);
            assert!(
                shape.retained_records() <= shape.warm_up_ticks() + 8,
                "{spec:?}"
            );
        }
    }
}

#[test]
fn any_subset_of_flags_is_kept() {
    let flags: [fn(&mut Wishes); 10] = [
        |w| w.capacity = Some(8 << 20),
        |w| w.block_size = Some(4096),
        |w| w.batch = Some(100),
        |w| w.span = Some(3),
        |w| w.depth = Some(5),
        |w| w.write_area = Some(70),
        |w| w.catalog_area = Some(4096),
        |w| w.catalog_capacity = Some(1 << 20),
        |w| w.slots_per_object = Some(7),
        |w| w.interval = Some(Duration::from_millis(35)),
    ];
    for subset in 0..1_usize << flags.len() {
        let given = flags
            .iter()
            .enumerate()
            .filter(|(bit, _)| subset >> bit & 1 == 1);
        let wishes = wish(|w| given.for_each(|(_, flag)| flag(w)));
        let (shape, _) = planned(&wishes, STORES[subset.count_ones() as usize % 4]);
        let spec = shape.spec();
        let kept = Wishes {
            capacity: wishes.capacity.and(Some(bytes(&shape))),
            block_size: wishes.block_size.and(Some(spec.block_size.into())),
            batch: wishes.batch.and(Some(shape.batch())),
            span: wishes.span.and(Some(spec.span)),
            depth: wishes.depth.and(Some(spec.depth)),
            write_area: wishes.write_area.and(Some(spec.write_area)),
            catalog_area: wishes.catalog_area.and(Some(spec.catalog_area.into())),
            catalog_capacity: wishes.catalog_capacity.and(Some(spec.catalog_capacity)),
            slots_per_object: wishes.slots_per_object.and(Some(spec.slots_per_object)),
            interval: wishes.interval.and(Some(spec.interval)),
            ..Wishes::default()
        };
        assert_eq!(kept, wishes);
    }
}

#[test]
fn given_budgets_set_the_span_or_the_capacity() {
    let mut wishes = wish(|w| w.budgets = "4,2x2,1x3".parse().ok());
    (wishes.block_size, wishes.span) = (Some(1024), Some(9));
    assert_eq!(planned(&wishes, StoreKind::Node).0.spec().capacity, 29 * 8);
    (wishes.capacity, wishes.span) = (Some(29 << 13), None);
    let (shape, _) = planned(&wishes, StoreKind::Node);
    assert_eq!(
        (shape.spec().span, &shape.spec().budgets[..]),
        (9, &[4, 2, 2, 1, 1, 1][..])
    );
}

#[test]
fn span_cuts_the_requests_of_100_gib_fifteenfold() {
    let mut wishes = wish(|w| (w.capacity, w.block_size) = (Some(100 * GIB), Some(64 << 10)));
    (wishes.interval, wishes.memory) = (Some(Duration::from_millis(250)), Some(16 * GIB));
    let (_, with_span) = planned(&wishes, StoreKind::S3);
    assert!(with_span.memory_bytes <= 16 * GIB);
    assert!(Prices::default().bill(&with_span).s3_standard < 300.0);

    // The cheapest shape of span 1 has the least batch, packed into one object.
    (wishes.span, wishes.slots_per_object) = (Some(1), Some(u32::MAX));
    let (shape, without) = planned(&wishes, StoreKind::S3);
    assert_eq!((shape.batch(), without.puts_per_s), (1920, 8.0));
    assert!(15.0 * with_span.requests_per_s <= without.requests_per_s);
}

#[test]
fn needs_are_met_with_little_to_spare() {
    let needs = Needs {
        object_size: Some(20_000),
        reads_per_s: Some(400.0),
        writes_per_s: Some(50.0),
        latency: Some(Duration::from_millis(500)),
        ..Needs::default()
    };
    let wishes = wish(|w| (w.capacity, w.memory, w.needs) = (Some(10 * GIB), Some(4 * GIB), needs));
    let (shape, estimate) = planned(&wishes, StoreKind::S3);
    let spec = shape.spec();
    assert_eq!(spec.block_size, 20 << 10);
    let slowest_ms = estimate.read_latency_ms + spec.interval.as_secs_f64() * 500.0;
    assert!((400.0..=500.0).contains(&slowest_ms), "{estimate:?}");
    assert!(estimate.memory_bytes <= 4 * GIB && estimate.cold_blocks_per_s * LOAD_SHARE >= 450.0);
    assert!(
        estimate.gets_per_s < 1.2 * 450.0 / LOAD_SHARE,
        "{estimate:?}"
    );
    assert!(f64::from(spec.write_area) >= 50.0 * spec.interval.as_secs_f64());
    assert_eq!(budgets::total(&spec.budgets), u64::from(shape.batch()));
}

#[test]
fn what_cannot_be_gives_one_line_with_its_fix() {
    type Case = (fn(&mut Wishes), &'static str);
    let cases: [Case; 15] = [
        (|w| w.capacity = Some(0), "`capacity` is 0 B"),
        (
            |w| w.capacity = Some(u64::MAX),
            "it must be from 1 B to 2 PiB",
        ),
        (|w| w.block_size = Some(0), "`block_size` is 0"),
        (
            |w| w.block_size = Some(1 << 32),
            "`block_size` is 4294967296",
        ),
        (|w| w.batch = Some(0), "`batch` is 0"),
        (|w| w.span = Some(0), "`span` is 0"),
        (|w| w.depth = Some(u32::MAX), "`depth` is"),
        (|w| w.interval = Some(Duration::ZERO), "`interval`"),
        (
            |w| w.catalog_capacity = Some(u64::MAX),
            "`catalog_capacity` is",
        ),
        (
            |w| (w.capacity, w.batch, w.span) = (Some(GIB), Some(8), Some(1)),
            "raise `batch` to 272",
        ),
        (
            |w| (w.batch, w.budgets) = (Some(4), "2,1".parse().ok()),
            "leave out `batch`",
        ),
        (|w| w.memory = Some(1 << 20), "raise `memory` to"),
        (
            |w| w.needs.reads_per_s = Some(f64::NAN),
            "`reads_per_s` is NaN",
        ),
        (
            |w| (w.batch, w.needs.reads_per_s) = (Some(64), Some(1e3)),
            "lower `reads_per_s` and `writes_per_s`",
        ),
        (
            |w| w.needs.latency = Some(Duration::from_millis(20)),
            "raise `latency` to",
        ),
    ];
    for (change, fix) in cases {
        let error = choose(&wish(change), StoreKind::S3)
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(fix) && !error.contains('\n'),
            "{fix}: {error}"
        );
    }
}

#[test]
fn the_memory_that_an_error_asks_for_is_enough() {
    let error = choose(&wish(|w| w.memory = Some(1)), StoreKind::S3)
        .unwrap_err()
        .to_string();
    let (_, rest) = error.split_once("`memory` to ").unwrap();
    let mib: u64 = rest.split_once("MiB").unwrap().0.parse().unwrap();
    assert!(choose(&wish(|w| w.memory = Some(mib << 20)), StoreKind::S3).is_ok());
    assert!(choose(&wish(|w| w.memory = Some((mib - 1) << 20)), StoreKind::S3).is_err());
}

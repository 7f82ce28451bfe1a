//! Stops, standbys and what survives them.

use cloak_engine::{Ack, Health, ListQuery};
use tokio::time::Instant;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_standby_waits_for_the_lease_after_a_crash_but_not_after_a_stop() {
    let site = Site::new(&packed()).await;
    let first = site.serve(settings()).await;
    let second = site.start(settings()).await;
    fill(&first, 20).await;
    ticks(100).await;
    assert_eq!(
        (first.health(), second.health()),
        (Health::Serving, Health::Standby)
    );
    assert!(
        matches!(get(&second, "0").await, Err(Error::Unavailable(why)) if why.contains("standby"))
    );

    drop(first);
    let crashed = Instant::now();
    within(LEASE + LEASE / 4, second.ready()).await;
    assert!(crashed.elapsed() >= LEASE - INTERVAL);
    assert_filled(&second, 20).await;

    let third = site.start(settings()).await;
    second.stop().await.unwrap();
    within(LEASE / 4, third.ready()).await;
    assert_filled(&third, 20).await;
}

#[tokio::test(start_paused = true)]
async fn early_acknowledgements_are_visible_at_once_and_survive_a_stop() {
    for shape in [plain(), packed()] {
        let site = Site::new(&shape).await;
        let engine = site
            .serve(Settings {
                ack: Ack::Memory,
                ..settings()
            })
            .await;
        engine.create_bucket("other").await.unwrap();
        let began = Instant::now();
        fill(&engine, CAPACITY as usize - 1).await;
        engine
            .put("other", "k", b"v", Vec::new(), Condition::default())
            .await
            .unwrap();
        assert_filled(&engine, CAPACITY as usize - 1).await;
        let listing = engine.list(
            "default",
            &ListQuery {
                limit: 1000,
                ..ListQuery::default()
            },
        );
        assert_eq!(listing.unwrap().objects.len(), CAPACITY as usize - 1);
        assert_eq!(began.elapsed(), Duration::ZERO);

        let (deleted, stopped) = tokio::join!(biased; engine.delete_bucket("other"), engine.stop());
        assert_eq!((deleted, stopped), (Err(Error::BucketNotEmpty), Ok(())));
        assert_filled(&site.serve(settings()).await, CAPACITY as usize - 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_lasts_as_long_under_load_as_idle() {
    let mut lengths = Vec::new();
    for keys in [0, 100] {
        let site = Site::new(&packed()).await;
        let engine = site
            .serve(Settings {
                ack: Ack::Memory,
                ..settings()
            })
            .await;
        fill(&engine, keys).await;
        engine.stop().await.unwrap();
        lengths.push(engine.stats().ticks);
    }
    assert_eq!(lengths[0], lengths[1]);
}

#[tokio::test(start_paused = true)]
async fn parts_survive_a_crash_and_are_freed_in_time() {
    let site = Site::new(&packed()).await;
    let engine = site.serve(settings()).await;
    let id = engine
        .create_multipart("default", "k", Vec::new())
        .await
        .unwrap();
    let mut part = engine.upload_part("default", "k", id, 1, None).unwrap();
    part.write(&value(1, 3 * BLOCK)).await.unwrap();
    part.commit(Vec::new(), Condition::default()).await.unwrap();
    drop(engine);

    let multipart_timeout = Some(Duration::from_secs(3));
    let engine = site
        .serve(Settings {
            multipart_timeout,
            ..settings()
        })
        .await;
    ticks(260).await;
    assert_eq!(engine.parts("default", "k", id).unwrap().len(), 1);
    ticks(260).await;
    assert_eq!(engine.parts("default", "k", id), Err(Error::NoSuchUpload));
    assert_eq!(engine.stats().used_blocks, 0);
}

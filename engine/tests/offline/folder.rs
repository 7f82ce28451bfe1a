//! Out to a folder of plain files, and back in.

use std::fs;
use std::path::Path;

use cloak_engine::offline::{self, Moved, OfflineError};

use crate::rig::{self, Seen, Site, object, put, reshaped, shapes};

const MANIFEST: &str = "_cloak/manifest.jsonl";

async fn export(site: &Site, folder: &Path) -> Result<Moved, OfflineError> {
    offline::export(&site.store, &site.key, folder, &site.options()).await
}

async fn import(folder: &Path, site: &Site) -> Result<Moved, OfflineError> {
    offline::import(folder, "files", site.target(&site.store), &site.options()).await
}

fn write(path: &Path, text: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

#[tokio::test(start_paused = true)]
async fn awkward_keys_stay_inside_the_folder_and_survive_the_round_trip() {
    let roomy = |index: usize| {
        reshaped(&shapes()[index], |spec| {
            (spec.catalog_area, spec.catalog_capacity) = (8192, 20_000);
        })
    };
    let from = Site::new(&roomy(3), 1).await;
    let outside = tempfile::tempdir().unwrap();
    let folder = outside.path().join("deep/export");
    let absolute = outside.path().join("absolute").display().to_string();
    let (long, deep) = ("x".repeat(1024), "d/".repeat(500) + "e");
    let keys = [
        "a",
        "a/",
        "a/b",
        "A",
        "b/c",
        "B/d",
        "b/C",
        ".",
        "..",
        "../up",
        "../../up",
        "x/../y",
        "//",
        "back\\slash",
        "new\nline",
        "nul\0",
        "end ",
        "größe",
        "GRÖSSE",
        "_cloak/manifest.jsonl",
        &absolute,
        &long,
        &deep,
    ];
    let engine = from.serve().await;
    rig::fill(&engine, 1).await;
    for (number, key) in keys.iter().enumerate() {
        put(
            &engine,
            "default",
            key,
            format!("value {number}").as_bytes(),
        )
        .await;
    }
    let view = rig::view(&engine).await;
    engine.stop().await.unwrap();

    assert_eq!(export(&from, &folder).await.unwrap().objects, 61);
    for above in [outside.path(), folder.parent().unwrap()] {
        assert_eq!(above.read_dir().unwrap().count(), 1);
    }
    assert_eq!(fs::read(folder.join("default/größe")).unwrap(), b"value 17");
    assert!(folder.join("default/A").exists() && !folder.join("default/a").exists());
    assert_eq!(fs::read(folder.join("other/joined")).unwrap().len(), 220);
    let refusal = export(&from, &folder).await.unwrap_err();
    assert!(refusal.to_string().contains("is not empty"));

    let to = Site::vacant(&roomy(2), 2);
    assert_eq!(import(&folder, &to).await.unwrap().objects, 61);
    to.assert_serves(&view).await;
}

#[tokio::test(start_paused = true)]
async fn an_export_that_was_cut_short_is_resumed_and_cannot_be_imported_before() {
    let (from, view) = Site::filled(&shapes()[0], 1).await;
    let (folder, to) = (
        from.folder.path().join("out"),
        Site::vacant(&shapes()[1], 2),
    );
    let mut options = from.options();
    // A file takes the place of a folder that the export will need at its end.
    let obstacle = folder.join("_cloak/files");
    let path = obstacle.clone();
    options.progress = Some(std::sync::Arc::new(move |progress: offline::Progress| {
        if progress.phase == "writing files" && progress.done == 20 {
            fs::write(&path, "").unwrap();
        }
    }));
    let cut = offline::export(&from.store, &from.key, &folder, &options).await;
    assert!(matches!(cut, Err(OfflineError::File { .. })));
    let refusal = import(&folder, &to).await.unwrap_err();
    assert!(refusal.to_string().contains("did not finish"));

    fs::remove_file(obstacle).unwrap();
    write(&folder.join("default/key-1"), "longer than the value");
    // A link in the place of a file is neither followed nor passed as a good export.
    let (link, outside) = (
        folder.join("other/joined"),
        from.folder.path().join("outside"),
    );
    write(&outside, "untouched");
    fs::remove_file(&link).unwrap();
    std::os::unix::fs::symlink(&outside, &link).unwrap();
    let refusal = export(&from, &folder).await.unwrap_err();
    assert!(refusal.to_string().contains("is a link"));
    assert_eq!(fs::read(&outside).unwrap(), b"untouched");
    fs::remove_file(link).unwrap();
    assert!(export(&from, &folder).await.unwrap().resumed);
    import(&folder, &to).await.unwrap();
    assert_eq!(to.view().await, view);
}

#[tokio::test(start_paused = true)]
async fn a_folder_without_a_manifest_fills_one_bucket() {
    let (folder, to) = (tempfile::tempdir().unwrap(), Site::vacant(&shapes()[4], 1));
    let files = [
        ("My Photos/été.txt", "summer"),
        ("empty", ""),
        (".hidden", "h"),
    ];
    for (name, text) in files {
        write(&folder.path().join(name), text);
    }
    assert_eq!(import(folder.path(), &to).await.unwrap().objects, 3);
    let view = to.view().await;
    assert_eq!(view.len(), 5);
    for (name, text) in files {
        let seen = &view[&object("files", name)];
        assert!(matches!(seen, Seen::Object(.., bytes) if bytes == text));
    }
}

#[tokio::test(start_paused = true)]
async fn a_manifest_may_be_saved_by_any_editor_and_files_may_be_added() {
    let (from, view) = Site::filled(&shapes()[0], 1).await;
    let (folder, to) = (
        from.folder.path().join("out"),
        Site::vacant(&shapes()[1], 2),
    );
    export(&from, &folder).await.unwrap();
    let text = fs::read_to_string(folder.join(MANIFEST)).unwrap();
    let edited = format!("\u{feff}{}", text.replace('\n', " \r\n\r\n").trim_end());
    write(&folder.join(MANIFEST), &edited);
    write(&folder.join("other/added"), "by hand");

    import(&folder, &to).await.unwrap();
    let mut after = to.view().await;
    assert!(after.remove(&object("other", "added")).is_some());
    assert_eq!(after, view);
}

#[tokio::test(start_paused = true)]
async fn a_bad_folder_is_refused_by_name_and_creates_nothing() {
    let (from, _) = Site::filled(&shapes()[0], 1).await;
    let (folder, to) = (
        from.folder.path().join("out"),
        Site::vacant(&shapes()[1], 2),
    );
    export(&from, &folder).await.unwrap();
    write(&from.folder.path().join("outside"), "not to be read");
    let refused = async |expected: &str| {
        let error = import(&folder, &to).await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
        assert_eq!(to.store.usage().objects, 0);
    };

    let text = fs::read_to_string(folder.join(MANIFEST)).unwrap();
    for (old, new, expected) in [
        ("\"cloak_manifest\":1", "\"cloak_manifest\":2", "upgrade"),
        (
            "\"default/key-1\"",
            "\"../outside\"",
            "no file in this folder",
        ),
        ("\"default/key-1\"", "\"default/key-7\"", "has changed"),
        (
            "\"key\":\"key-1\"",
            "\"key\":\"key-0\"",
            "that name already",
        ),
        ("\"key\":\"key-1\"", "\"key\":\"\"", "a key is 1 to"),
        (
            "{\"bucket\":\"unused\"",
            "{\"bucket\":\"../x\"",
            "a bucket's name",
        ),
        ("\"number\":4", "\"number\":1", "ascending"),
        ("\"size\":70", "\"size\":69", "has changed"),
        ("\"modified_ms\"", "\"modified\"", "line 2"),
        (&text, "", "empty"),
    ] {
        assert!(text.contains(old), "{old}");
        write(&folder.join(MANIFEST), &text.replacen(old, new, 1));
        refused(expected).await;
    }
    write(&folder.join(MANIFEST), &text);
    write(&folder.join("loose"), "");
    refused("in no bucket").await;
    std::os::unix::fs::symlink("../../outside", folder.join("default/link")).unwrap();
    refused("is a link").await;
}

//! A whole listing, out of a store's pages.

use std::collections::HashSet;

use crate::{ErrorKind, ObjectName, Store, StoreError};

/// Ends the listing of a server that pages for ever. S3 fits 100 million names in this many.
const MAX_PAGES: usize = 100_000;

/// Every name that starts with `prefix` and sorts after `after`: sorted, and each one once.
pub async fn list_all(
    store: &dyn Store,
    prefix: &str,
    after: Option<ObjectName>,
) -> Result<Vec<ObjectName>, StoreError> {
    let mut names = Vec::new();
    let mut tokens = HashSet::new();
    let mut token = None;
    loop {
        let page = store.list(prefix, after, token).await?;
        // The server is not trusted to have applied the filter.
        let wanted = |name: &ObjectName| name.as_str().starts_with(prefix) && Some(*name) > after;
        names.extend(page.names.into_iter().filter(wanted));
        let Some(next) = page.next else { break };
        if !tokens.insert(next.clone()) || tokens.len() >= MAX_PAGES {
            return Err(StoreError::new(
                ErrorKind::Refused,
                format!(
                    "the storage server's listing of `{prefix}` does not end; check its paging"
                ),
            ));
        }
        token = Some(next);
    }
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

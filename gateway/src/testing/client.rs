//! An HTTP client that sends exactly what it is given, where a library would tidy it up.

use std::collections::HashMap;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::DEADLINE;

pub(crate) struct Client<S = TcpStream>(BufReader<S>);

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    headers: HashMap<String, String>,
    pub(crate) body: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Client<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub(crate) async fn get(&mut self, path: &str) -> Reply {
        self.request(&format!("GET {path}"), &[], "").await
    }

    /// Stores a value, and returns its ETag.
    pub(crate) async fn put(&mut self, path: &str, value: impl AsRef<[u8]>) -> String {
        let reply = self.request(&format!("PUT {path}"), &[], value).await;
        assert_eq!(reply.status, 200, "PUT {path}: {}", reply.text());
        reply.header("etag").to_owned()
    }

    /// `line` is the method and the path.
    pub(crate) async fn request(
        &mut self,
        line: &str,
        headers: &[&str],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        let length = format!("Content-Length: {}", body.as_ref().len());
        self.send_head(line, &[headers, &[&length]].concat()).await;
        self.send(body).await;
        if line.starts_with("HEAD") {
            self.reply_head().await
        } else {
            self.reply().await
        }
    }

    pub(crate) async fn send_head(&mut self, line: &str, headers: &[&str]) {
        let has_host = headers.iter().any(|header| header.starts_with("Host:"));
        let host: &[&str] = if has_host { &[] } else { &["Host: localhost"] };
        self.send(format!(
            "{line} HTTP/1.1\r\n{}\r\n\r\n",
            [host, headers].concat().join("\r\n")
        ))
        .await;
    }

    pub(crate) async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// Closes the sending half.
    pub(crate) async fn hang_up(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    pub(crate) async fn reply(&mut self) -> Reply {
        let mut reply = self.reply_head().await;
        self.read_body(&mut reply).await;
        reply
    }

    pub(crate) async fn reply_head(&mut self) -> Reply {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let read = timeout(DEADLINE, self.0.read_until(b'\n', &mut head)).await;
            assert_ne!(
                read.unwrap().unwrap(),
                0,
                "the connection closed without a reply"
            );
        }
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(&head).unwrap();
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let headers = parsed
            .headers
            .iter()
            .map(|header| (header.name.into(), text(header.value)));
        Reply {
            status: parsed.code.unwrap(),
            headers: headers.collect(),
            body: Vec::new(),
        }
    }

    pub(crate) async fn read_body(&mut self, reply: &mut Reply) {
        if reply.status != 304 {
            reply
                .body
                .resize(reply.header("content-length").parse().unwrap_or(0), 0);
            timeout(DEADLINE, self.0.read_exact(&mut reply.body))
                .await
                .unwrap()
                .unwrap();
        }
    }

    /// Reads until the gateway closes or resets the connection, and counts the bytes.
    pub(crate) async fn bytes_until_closed(&mut self) -> usize {
        let mut bytes = Vec::new();
        let _ = timeout(DEADLINE, self.0.read_to_end(&mut bytes))
            .await
            .unwrap();
        bytes.len()
    }
}

impl Reply {
    /// Empty if there is no such header.
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Checks that this is a well-formed problem, and gives it as `404 no_such_key`.
    #[track_caller]
    pub(crate) fn problem(&self) -> String {
        assert_eq!(
            self.header("content-type"),
            "application/problem+json",
            "status {}",
            self.status
        );
        let problem: crate::Problem = serde_json::from_slice(&self.body).unwrap();
        assert_eq!(problem.status, self.status);
        format!("{} {}", problem.status, problem.code)
    }
}

//! The test server's HTTP side: regions, sessions, and the faults that strike outside S3's logic.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use cloak_storage::Operation;
use http::header::{AUTHORIZATION, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpResponse, S3Result, s3_error};
use tokio::net::TcpListener;

use super::backend::{Backend, SESSION_ACCESS_KEY};
use super::{ACCESS_KEY, Fault, REGION, SECRET_KEY, Seen, State, is_express};

struct Front {
    state: Arc<Mutex<State>>,
    signed: S3Service,
    /// s3s cannot verify a signature made for S3 Express, so there only keys and tokens are checked.
    express: S3Service,
}

pub(super) async fn serve(
    listener: std::net::TcpListener,
    state: Arc<Mutex<State>>,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let builder = || S3ServiceBuilder::new(Backend(state.clone()));
    let (mut signed, express) = (builder(), builder().build());
    signed.set_auth(SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
    let front = Arc::new(Front {
        state,
        signed: signed.build(),
        express,
    });
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            continue;
        };
        let _ = socket.set_nodelay(true);
        let front = front.clone();
        let service = service_fn(move |request| front.clone().answer(request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

impl Front {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> io::Result<HttpResponse> {
        let mut request = request.map(Body::from);
        let fault = operation(&request).and_then(|operation| {
            let (target, headers) = (request.uri().to_string(), request.headers().clone());
            self.state.lock().arrive(Seen {
                operation,
                target,
                headers,
            })
        });
        let express = request
            .uri()
            .path()
            .split('/')
            .nth(1)
            .is_some_and(is_express);
        if let Err(error) = self.admit(&request, express) {
            return error.to_http_response().map_err(io::Error::other);
        }
        if express {
            request.headers_mut().remove(AUTHORIZATION);
        }
        match fault {
            Some(Fault::Delay(delay)) => tokio::time::sleep(delay).await,
            Some(Fault::Reply(status, body)) => {
                let reply = Response::builder().status(status);
                return reply.body(body.to_owned().into()).map_err(io::Error::other);
            }
            _ => {}
        }
        request.extensions_mut().insert(fault);
        let response = if express { &self.express } else { &self.signed }
            .call(request)
            .await;
        match (response, fault) {
            (Err(_), _) | (_, Some(Fault::DropReply)) => {
                Err(io::ErrorKind::ConnectionAborted.into())
            }
            (Ok(response), _) => Ok(response),
        }
    }

    fn admit(&self, request: &Request<Body>, express: bool) -> S3Result<()> {
        let header = |name| {
            request
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        let credential = header("authorization").and_then(|value| value.split_once("Credential="));
        let scope: Vec<_> = credential
            .map_or("", |(_, scope)| scope)
            .splitn(5, '/')
            .collect();
        let [key, _date, region, service, _] = scope[..] else {
            return Err(s3_error!(AccessDenied));
        };
        if region != REGION {
            let mut error = s3_error!(
                AuthorizationHeaderMalformed,
                "the region '{region}' is wrong"
            );
            let mut headers = HeaderMap::new();
            headers.insert("x-amz-bucket-region", HeaderValue::from_static(REGION));
            error.set_headers(headers);
            return Err(error);
        }
        if !express {
            return Ok(());
        }
        let session_end = || {
            self.state
                .lock()
                .sessions
                .get(header("x-amz-s3session-token")?.parse::<usize>().ok()?)
                .copied()
        };
        match (service, operation(request), key) {
            ("s3express", None, ACCESS_KEY) => Ok(()),
            ("s3express", _, SESSION_ACCESS_KEY) if session_end() > Some(SystemTime::now()) => {
                Ok(())
            }
            _ => Err(s3_error!(AccessDenied)),
        }
    }
}

/// `None` for requests about the bucket itself.
fn operation(request: &Request<Body>) -> Option<Operation> {
    let has_key = request.uri().path().trim_matches('/').contains('/');
    let query = request.uri().query().unwrap_or("");
    match *request.method() {
        Method::GET if has_key => Some(Operation::Get),
        Method::GET if query.contains("list-type=2") => Some(Operation::List),
        Method::PUT if request.headers().contains_key(IF_NONE_MATCH) => Some(Operation::Create),
        Method::PUT if has_key => Some(Operation::Put),
        Method::POST if query.starts_with("delete") => Some(Operation::Delete),
        _ => None,
    }
}

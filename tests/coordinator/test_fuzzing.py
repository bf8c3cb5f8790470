"""Requests generated from the OpenAPI document never cause a server error.

MACOMSS_TEST_EXAMPLES sets how many each route gets, of the valid kind and of the invalid kind.
"""

import os
import secrets
import time
from collections import Counter

import requests
import schemathesis
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from macomss.protocol.secure.keys import digest
from macomss.protocol.wire import signing
from macomss.protocol.wire.admin import NewInvitation, NewStudy

EXAMPLES = int(os.environ.get("MACOMSS_TEST_EXAMPLES", "3"))


def test_no_request_causes_a_server_error(serve):
    with serve() as served, requests.Session() as session:
        session.trust_env = False
        served.core.engine.long_poll.close()  # so that no long poll waits
        north, _ = served.join("north"), served.join("south")
        north.studies()
        served.admin.create_study(NewStudy(name="study", sites=("north", "south")))
        invitation = served.admin.invite(NewInvitation(site="later")).token

        def credentials(request):
            """Real ones, so that the requests get past the guards."""
            request.headers["Authorization"] = (
                f"Bearer {invitation if 'join' in request.url else served.token}"
            )
            body = request.body.encode() if isinstance(request.body, str) else request.body or b""
            now = time.time()
            stamp = signing.Stamp(
                key=north.identity.public,
                body=digest(body),
                epoch=north._epoch,
                nonce=secrets.token_hex(8),
                time=now,
                clock=now,
                version="0",
            ).model_dump_json()
            text = signing.signed_text(request.method, request.path_url, stamp)
            request.headers[signing.STAMP_HEADER] = stamp
            request.headers[signing.SIGNATURE_HEADER] = north.identity.sign("request", text)
            request.headers[signing.PROTOCOL_HEADER] = "1"
            return request

        document = served.http.get("/v1/openapi.json", auth=("fuzzer", served.token)).json()
        api = schemathesis.openapi.from_dict(document)
        api.config.generation.update(with_security_parameters=False)
        statuses = Counter()

        def send(case, existing):
            if existing:
                # An earlier request may have changed the study, and then a second start would be refused.
                going = [run for run in served.admin.runs("study") if not run.ended]
                real = {"study": "study", "run": (going or [served.admin.start("study")])[0].id}
                case.path_parameters = {
                    name: real.get(name, value) for name, value in case.path_parameters.items()
                }
            response = case.call(base_url=served.url, session=session, auth=credentials)
            statuses[response.status_code] += 1
            assert response.status_code < 500, case.as_curl_command()

        quick = settings(max_examples=EXAMPLES, phases=[Phase.generate], database=None)
        for operation in (result.ok() for result in api.get_all_operations()):
            takes_input = operation.path_parameters or operation.query or operation.body
            for mode in list(schemathesis.GenerationMode)[: 2 if takes_input else 1]:
                quick(given(operation.as_strategy(generation_mode=mode), st.booleans())(send))()

    print(statuses)
    assert statuses[200] and statuses[404] and statuses[422]
    assert statuses[401] + statuses[429] < statuses.total() / 10, "the requests did not get past the guards"

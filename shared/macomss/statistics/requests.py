"""Every kind of request. Between them, they list all that a site can be asked."""

from macomss.statistics.private.analysis_request import PrivateAnalysisRequest
from macomss.statistics.private.request import PrivateRequest
from macomss.statistics.regression.request import AnalysisRequest
from macomss.statistics.request import Request

AnyRequest = Request | PrivateRequest | AnalysisRequest | PrivateAnalysisRequest

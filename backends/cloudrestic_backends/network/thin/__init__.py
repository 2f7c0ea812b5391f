"""A small HTTP/1.1 client for small requests, on which an SDK spends twenty times as long.

It takes only the ordinary case, and explains no error. A request that it cannot send is left to the
SDK. Any other reply, or the failure of the connection, is handed to the SDK as if the SDK had sent
the request. So there is one set of rules for errors and redirects, and no request is sent twice.
"""

function [H, info] = beamscore_estimate(Y, P, noise_var, varargin)
%BEAMSCORE_ESTIMATE Estimate H from Y = H*P + N with a beamscore service.
%   H = BEAMSCORE_ESTIMATE(Y, P, NOISE_VAR) takes Y as n_rx x n_p, or as
%   n_rx x n_p x pages for a batch. P is n_tx x n_p, with pages if
%   they differ, or 'dft' or 'identity'.
%   NOISE_VAR is the variance per complex entry of Y: one number, one for each
%   page, or [] to have it estimated. H is n_rx x n_tx, with the pages of Y.
%
%   [H, INFO] = BEAMSCORE_ESTIMATE(...) also returns err_var, noise_var, snr_db,
%   k_hat, steps, model, warnings, warning_codes and the latencies.
%
%   Further options are name-value pairs:
%     'channel_power', 'snr_db', 'antenna_noise_var', 'delta', 'model'
%                 as the service takes them
%     'url'       default: $BEAMSCORE_URL, or http://127.0.0.1:8000
%     'api_key'   default: $BEAMSCORE_API_KEY
%     'timeout'   in seconds, default 60
%
%   It needs curl, and no toolbox. Octave's webwrite cannot send a binary body,
%   and hides the reason of an error.

  if nargin < 2
    error('beamscore:usage', 'Call it as beamscore_estimate(Y, P, noise_var, ''name'', value, ...).');
  end
  request = beamscore_options(varargin, {'channel_power', 'snr_db', 'antenna_noise_var', 'delta', 'model'});
  request.Y = Y;
  request.P = P;
  if nargin >= 3
    request.noise_var = noise_var;
  end
  info = beamscore_post('/v1/estimate', request);
  H = info.H;
  info = rmfield(info, 'H');
end
